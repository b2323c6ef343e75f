"""Run a simulation draw by draw into a CSV file, and pick up where it stopped."""

import csv
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

Row = Mapping[str, Any]


def run_missing(
    path: Path, tasks: Iterable[Row], run: Callable[..., Row | list[Row]]
) -> pd.DataFrame:
    """Call ``run(**task)`` for each task that the file does not hold, and return the file.

    Parameters
    ----------
    path : Path
        The CSV file. Delete it to start again.
    tasks : iterable of mappings
        Words and integers that identify a run, such as ``{"law": "smooth", "draw": 3}``. List
        them draw by draw, so that an interrupted file is balanced over everything else.
    run : callable
        Returns one row of results, or a list of rows. They are appended at once, after the task.
    """
    tasks = list(tasks)
    done = set()
    if tasks and path.exists():
        stored = pd.read_csv(path, dtype=str, keep_default_na=False)
        done = set(stored[list(tasks[0])].itertuples(index=False, name=None))
    for task in tasks:
        if tuple(str(value) for value in task.values()) not in done:
            result = run(**task)
            rows = result if isinstance(result, list) else [result]
            _append(path, [{**task, **row} for row in rows])
    return load(path)


def load(path: Path) -> pd.DataFrame:
    """Return the stored rows, or an empty frame before the first."""
    return pd.read_csv(path) if path.exists() else pd.DataFrame()


def _append(path: Path, rows: list[dict[str, Any]]) -> None:
    is_new = not path.exists()
    columns = list(rows[0] if is_new else pd.read_csv(path, nrows=0).columns)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        if is_new:
            writer.writeheader()
        # Six digits are far below Monte Carlo error and keep the files small.
        writer.writerows(
            {name: f"{cell:.6g}" if isinstance(cell, float) else cell for name, cell in row.items()}
            for row in rows
        )
