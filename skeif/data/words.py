"""What text in a column spells: a missing value, a number, or another level misspelt."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

# What .astype(str), a database or a spreadsheet writes for a missing value. "NA" may be a region.
MISSING_WORDS = frozenset({"", "nan", "<na>", "nat", "null", "n/a", "#n/a", ".", "?"})
INVISIBLE = re.compile(r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def as_seen(level: Any) -> str:
    """A level as a reader sees it: one kind of space, one form of each accent, nothing invisible."""
    text = str(level)
    if not text.isascii():
        text = INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def means_missing(value: Any) -> bool:
    return isinstance(value, str) and value.strip().casefold() in MISSING_WORDS


def near_copies(levels: Iterable[Any]) -> list[Any]:
    """The first group of levels that differ only by case, spaces or the spelling of a number."""
    alike = defaultdict(list)
    for level in levels:
        number = numeral(level)
        text = as_seen(level).casefold().replace(" ", "")
        alike[text if number is None else number].append(level)
    return next((group for group in alike.values() if len(group) > 1), [])


def numeral(level: Any) -> int | float | None:
    """The number that a level spells, if it does."""
    if "_" in str(level):  # Python reads the label 1_2 as twelve
        return None
    for kind in (int, float):
        try:
            return kind(str(level))
        except ValueError:
            continue
    return None
