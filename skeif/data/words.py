"""What text in a column spells: a missing value, a number, a date, or another level misspelt."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

# What .astype(str), a database or a spreadsheet writes for a missing value. "NA" may be a region.
MISSING_WORDS = frozenset({"", "nan", "<na>", "nat", "null", "n/a", "#n/a", ".", "?"})
INVISIBLE = re.compile(r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
WRITTEN_NUMBER = re.compile(
    r"\s*[-+−(]?([$€£¥] ?-?)?(\d+([ ,.'\u00a0\u202f]\d{3})*([.,]\d+)?|[.,]\d+)([eE][-+]?\d+)?\)?"
    r"\s*(?P<unit>[^\d\s]{1,8}\d?)?\s*"
)
WRITTEN_TIME = re.compile(r"\s*\d{1,3}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?\s*")
# Not the ISO form, which is unambiguous and which the default learners read.
WRITTEN_DATE = re.compile(
    r"\s*(\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}|\d{4}[/.]\d\d?[/.]\d\d?)( .*)?"
)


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


def written_kind(cells: Sequence[Any]) -> tuple[str, str] | None:
    """What nearly all these cells spell, if too varied for codes, and the function that reads it."""
    kinds = {
        ("numbers", "pd.to_numeric"): WRITTEN_NUMBER,
        ("dates", "pd.to_datetime"): WRITTEN_DATE,
        ("times", "pd.to_timedelta"): WRITTEN_TIME,
    }
    for kind, pattern in kinds.items():
        found = [match for text in map(str, cells) if (match := pattern.fullmatch(text))]
        # A measurement has a unit or two. Codes such as 221B end in many ways.
        units = {match.groupdict().get("unit") for match in found}
        varied = len({match[0] for match in found}) > 10
        if varied and len(units) <= 3 and len(found) >= 0.8 * len(cells):
            return kind
    return None
