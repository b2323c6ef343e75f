"""The terms of an effect that is a line in its modifiers, and whether each has a slope of its own."""

from collections.abc import Sequence

import numpy as np

from skeif import tables
from skeif.data import Sample
from skeif.utils.arrays import Array


def modifier_terms(sample: Sample) -> dict[str, np.ndarray]:
    """The intercept and the modifiers. One in words gives a term per level besides its first."""
    terms: dict[str, np.ndarray] = {"intercept": np.ones(len(sample))}
    for modifier in sample.variables.get("modifiers", ()):
        names = [f"{modifier.name}[{text}]" for text in modifier.texts[1:]] or [modifier.name]
        for name, values in zip(names, modifier.features().values(), strict=True):
            terms[tables.unused_name(name, terms)] = values
    return terms


def check_modifiers(sample: Sample) -> None:
    terms = modifier_terms(sample)
    if len(sample) <= len(terms):
        raise ValueError(
            f"{len(terms)} coefficients need more than {len(sample)} rows. Use fewer modifiers."
        )
    if (position := first_dependent(list(terms.values()), sample.weights)) is not None:
        raise ValueError(
            f"The modifier {list(terms)[position]!r} is a linear combination of the intercept "
            "and the modifiers before it, so its slope is not defined. Leave it out."
        )


def first_dependent(
    columns: Sequence[np.ndarray], weights: Array, rounding: float = 1e-10
) -> int | None:
    """The position of the first column that is a linear combination of those before it, if any."""
    matrix = np.column_stack(columns) * np.sqrt(weights)[:, None]
    left, own = np.zeros(len(columns)), np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
    left[: len(own)] = own
    new = left > rounding * np.linalg.norm(matrix, axis=0)
    return None if new.all() else int(new.argmin())
