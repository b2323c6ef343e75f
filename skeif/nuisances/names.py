"""The names of the columns of `predictions_`. Stored tables hold them, so they never change."""

from typing import Any

from skeif.data.variables import level_text


def column_name(nuisance: str, value: Any, of: str = "") -> str:
    """A nuisance read at one value: `outcome[1]`, or with what it is a value of, `outcome[shift=1]`."""
    return f"{nuisance}[{of}{'=' * bool(of)}{level_text(value)}]"
