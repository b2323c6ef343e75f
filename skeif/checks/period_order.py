"""Doubt periods in alphabetical order, which pandas gives to categories when nobody chose one."""

import re
from collections.abc import Sequence

from skeif.data import meanings
from skeif.data.timeline import DIGITS, Timeline
from skeif.data.variables import shown
from skeif.exceptions import warn

# With "fourth", the alphabet no longer has them in order.
ORDINALS = {"first": "1", "second": "2", "third": "3"}


def warn_if_only_alphabetical(timeline: Timeline) -> None:
    """Warn unless the labels bear their order out: by their numbers, after any word for a baseline."""
    categories, periods = list(timeline.categories), timeline.periods
    is_text = categories and all(isinstance(each, str) for each in categories)
    if not is_text or categories != sorted(categories):
        return
    from_baseline = meanings.head(periods[0]) in meanings.BASELINE_WORDS | meanings.LOWER_HINTS
    if not _count_up(periods[1:] if from_baseline else periods):
        warn(
            f"The periods are read in the order of time's categories, which is alphabetical: "
            f"{shown(periods)}. If that is not their order in time, the result is wrong: list them "
            "in order, with pd.Categorical(time, categories, ordered=True). If it is, say so with "
            'numbers or dates, or with labels such as "1. spring" and "2. summer".'
        )


def _count_up(labels: Sequence[str]) -> bool:
    """Whether the labels are numbered or lettered, in this order."""
    numbers = [number for each in labels if (number := meanings.numeral(each)) is not None]
    if len(numbers) == len(labels):
        return numbers == sorted(numbers)
    parts = [DIGITS.split(_with_digits(each)) for each in labels]
    if all(each[::2] == parts[0][::2] for each in parts) and _have_one_reading(parts):
        years_first = (sorted(each[1::2], key=lambda digits: len(digits) != 4) for each in parts)
        keys = [[int(digits) for digits in each] for each in years_first]
        return keys == sorted(keys)
    listed = all(re.match(r"\d\W*[^\W\d]", each) for each in labels)  # as "1. pre" and "2. post"
    if listed and all(int(each[1]) - int(parts[0][1]) == j for j, each in enumerate(parts)):
        return True
    return len({each[:-1] for each in labels}) == 1


def _with_digits(label: str) -> str:
    """A label in lower case and in the singular, with 1 for "first"."""
    text = label.casefold().removesuffix("s")
    return re.sub(r"[a-z]+", lambda word: ORDINALS.get(word[0], word[0]), text)


def _have_one_reading(parts: Sequence[Sequence[str]]) -> bool:
    """Whether it is plain which of the labels' numbers counts most: a year leads, or has one rival."""
    columns = list(zip(*(each[1::2] for each in parts), strict=True))
    rivals = [each for each in columns if len(set(each)) > 1 and len(each[0]) != 4]
    return len(rivals) < 2 or len(columns[0][0]) == 4
