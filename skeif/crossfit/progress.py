"""A bar that counts fits."""

import sys
import time
from typing import Any

QUIET_SECONDS = 2.0


class Progress:
    """Shown from the start if `verbose` is True; if "auto", once someone has been kept waiting."""

    def __init__(self, total: int, verbose: bool | str) -> None:
        self._total, self._done, self._started = total, 0, time.monotonic()
        self._automatic = verbose == "auto"
        self._wanted = bool(total and (_is_watched() if self._automatic else verbose))
        self._bar: Any = None
        self.advance(0)

    def advance(self, fits: int) -> None:
        self._done += fits
        if self._bar is not None:
            self._bar.update(fits)
        elif self._wanted and (
            not self._automatic or time.monotonic() - self._started > QUIET_SECONDS
        ):
            from tqdm import tqdm  # the text bar: the notebook widget warns without ipywidgets

            self._bar = tqdm(
                desc="skeif",
                total=self._total,
                initial=self._done,
                unit="fit",
                leave=not self._automatic,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook, and not to a log."""
    stream = sys.stderr
    notebook = any(base.__module__.startswith("ipykernel.") for base in type(stream).__mro__)
    return notebook or (stream is not None and stream.isatty())
