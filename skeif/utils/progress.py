"""A bar that counts fits, or the partitions of a pass."""

import sys
import threading
import time
from functools import cache
from typing import Any

QUIET_SECONDS = 2.0


class Progress:
    """Shown from the start if `verbose` is True; if "auto", once someone has been kept waiting."""

    def __init__(
        self,
        total: int,
        verbose: bool | str,
        *,
        description: str = "skeif",
        unit: str = "fit",
        since: float | None = None,
    ) -> None:
        self._bar: Any = None
        automatic = verbose == "auto"
        if total and sys.stderr is not None and (_is_watched() if automatic else verbose):
            waited = 0.0 if since is None else time.monotonic() - since
            delay = max(QUIET_SECONDS - waited, 0.0) if automatic else 0.0
            self._bar = _bar_class()(
                total=total,
                desc=description,
                unit=unit,
                miniters=1,
                delay=delay,
                leave=not automatic,
            )

    def advance(self, fits: int) -> None:
        if self._bar is not None:
            self._bar.update(fits)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@cache
def _bar_class() -> Any:
    """tqdm without its monitor thread, or its lock, which fixes multiprocessing's start method."""
    from tqdm import tqdm  # the text bar: the notebook widget warns without ipywidgets

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook, and not to a log."""
    stream = sys.stderr
    notebook = any(base.__module__.startswith("ipykernel.") for base in type(stream).__mro__)
    try:
        return notebook or stream.isatty()
    except (AttributeError, OSError, ValueError):  # a stand-in that only writes, or a closed file
        return False
