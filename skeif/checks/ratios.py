"""A ratio of means depends on where the outcome's zero lies, which a difference does not."""

from skeif.data.sample import Sample
from skeif.exceptions import warn


def warn_of_event_codes(sample: Sample) -> None:
    """Warn if the outcome is a yes or no in other codes than 0 and 1, such as 1 and 2."""
    lower, upper = sample.bounds or (0, 1)
    if lower != 0 and (upper - lower == 1 or (lower, upper) == (-1, 1)):
        warn(
            f"y holds only {lower:g} and {upper:g}, so the ratio of its means is not a risk ratio. "
            f"If they are codes for no and yes, pass y == {upper:g} or y == {lower:g}, whichever is "
            "the event."
        )
