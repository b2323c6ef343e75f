"""What words in a column mean: the baseline arm, the event, a missing value, a misspelling."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

NEGATIVE_WORDS = frozenset({"no", "false"})
POSITIVE_WORDS = frozenset({"yes", "true"})
# Alone, a letter could mean anything: "N" may be north.
INITIALS = (("n", "y"), ("f", "t"))
BASELINE_WORDS = NEGATIVE_WORDS | {
    *("0", "control", "ctrl", "placebo", "sham", "vehicle", "baseline", "reference", "comparison"),
    *("none", "never", "off", "untreated", "not treated", "no treatment", "unexposed"),
    *("not exposed", "usual care", "standard care", "standard of care", "waitlist"),
}
# What .astype(str), a database or a spreadsheet writes for a missing value. "NA" may be a region.
MISSING_WORDS = frozenset({"", "nan", "<na>", "nat", "null", "n/a", "#n/a", ".", "?"})
WRITTEN_NUMBER = re.compile(
    r"\s*[-+−(]?([$€£¥] ?-?)?(\d+([ ,.'\u00a0\u202f]\d{3})*([.,]\d+)?|[.,]\d+)([eE][-+]?\d+)?\)?"
    r"\s*(?P<unit>[^\d\s]{1,8}\d?)?\s*"
)
WRITTEN_TIME = re.compile(r"\s*\d{1,3}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?\s*")
# Not the ISO form, which is unambiguous and which the default learners read.
WRITTEN_DATE = re.compile(
    r"\s*(\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}|\d{4}[/.]\d\d?[/.]\d\d?)( .*)?"
)


def _plain(level: Any) -> str:
    return " ".join(str(level).casefold().replace("_", " ").replace("-", " ").split())


def means_missing(value: Any) -> bool:
    return isinstance(value, str) and value.strip().casefold() in MISSING_WORDS


def absence(levels: Sequence[Any]) -> int | None:
    """The position of the "no" in a pair of levels that plainly say no and yes."""
    if len(levels) != 2:
        return None
    for position in (0, 1):
        no, yes = _plain(levels[position]), _plain(levels[1 - position])
        if (no in NEGATIVE_WORDS and yes in POSITIVE_WORDS) or (no, yes) in INITIALS:
            return position
    return None


def baseline(levels: Sequence[Any]) -> int | None:
    """The position of the one level that is plainly the baseline."""
    found = [position for position, level in enumerate(levels) if _plain(level) in BASELINE_WORDS]
    return found[0] if len(found) == 1 else absence(levels)


def near_copies(levels: Iterable[Any]) -> list[Any]:
    """The first group of levels that differ only by case, spaces or the spelling of a number."""
    alike = defaultdict(list)
    for level in levels:
        number = numeral(level)
        alike["".join(str(level).casefold().split()) if number is None else number].append(level)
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
