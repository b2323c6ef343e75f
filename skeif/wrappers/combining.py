"""Combine finished fits: those of separate samples, and those of imputed tables."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import combinations, product
from typing import Any

import numpy as np

from skeif.design.combinations import samples_of
from skeif.design.sampling import Design
from skeif.diagnostics.arguments import estimate_of
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.inference.combined import PooledEstimate, alike, pooled, side_by_side

SAME_ROWS = "Results from the same rows combine directly, as in first.result_ - second.result_"


def independent(fits: Mapping[Hashable, Any]) -> Estimate:
    """One vector from fits on separate samples, so that they can be compared.

    Arithmetic on its entries adds up the samples' variances, each under its own design, with Welch
    and Satterthwaite's degrees of freedom. The samples must share no row and no cluster. Two fits
    of the same table are refused, but a partial overlap cannot be seen.

    Parameters
    ----------
    fits : mapping
        For each sample's name, a fitted estimand, a `MultipleImputation` or an `Estimate`.

    Returns
    -------
    Estimate
        Labelled by the names, or by `(name, label)` where a fit gives a vector. Each entry keeps
        its scale and its null.
    """
    if not isinstance(fits, Mapping):
        raise TypeError(
            "fits must map each sample's name to its fit, as in independent({'north': fit, "
            f"'south': other}}); got a {type(fits).__name__}."
        )
    if not fits:
        raise ValueError("fits is empty. Give a fit for each sample.")
    estimates = {name: estimate_of(fit) for name, fit in fits.items()}
    samples = {name: samples_of(each._design) for name, each in estimates.items()}
    doubtful = []
    for first, second in combinations(samples, 2):
        for one, other in product(samples[first], samples[second]):
            if _are_same_rows(one, other):
                raise ValueError(
                    f"{first!r} and {second!r} were fitted on the same rows, so they are not "
                    f"independent. {SAME_ROWS}, also for subgroups that zero weights mark."
                )
            if _share_a_column(one, other):
                doubtful.append(f"{first!r} and {second!r}")
    if doubtful:
        warn(
            f"{doubtful[0]} have as many rows and a column in common, so they may be one sample. "
            f"They are then not independent, and the standard errors are wrong. {SAME_ROWS}."
        )
    return side_by_side(estimates)


def combine_imputations(fits: Iterable[Any]) -> PooledEstimate:
    """Pool the fits of tables that were imputed elsewhere, by Rubin's rules.

        θ = mean(θ_m),    V = mean(V_m) + (1 + 1/M) · var(θ_m),

    on the scale of the interval, such as a ratio's logarithm. The degrees of freedom are Barnard
    and Rubin's, with each fit's own as those of the complete data.

    Parameters
    ----------
    fits : list of fitted estimands or of Estimates
        One for each of two or more imputations, all of the same quantity.

    Returns
    -------
    Estimate
        With `value`, `stderr`, `conf_int()`, `pvalue()` and `summary()`, and with
        `missing_information`: the share of the information that the gaps cost.
    """
    if isinstance(fits, Estimate | Mapping) or not isinstance(fits, Iterable):
        raise TypeError(
            f"fits must be a list with a fit for each imputed table, got a {type(fits).__name__}."
        )
    result = pool(fits := list(fits))
    estimates = [estimate_of(each) for each in fits]
    if len(counts := {samples_of(each._design)[0].count for each in estimates}) > 1:
        warn(
            f"These fits have from {min(counts):,} to {max(counts):,} rows, but imputations of one "
            "table have the same rows. If they are separate samples, use independent."
        )
    if all(np.array_equal(each.value, estimates[0].value) for each in estimates):
        warn(
            "All the imputations give the same estimate, so the interval allows nothing for the "
            "gaps. Unless it reads no column that had any, check that the imputer draws at random, "
            "with another seed for each table."
        )
    return result


def pool(fits: list[Any]) -> PooledEstimate:
    """Rubin's rules, for fits that answer one question."""
    if len(fits) < 2:
        raise ValueError(
            f"Pooling needs at least 2 imputations to see how they vary, got {len(fits)}. Make 20."
        )
    estimates = [estimate_of(each) for each in fits]
    if len(asked := list(dict.fromkeys(filter(None, map(_asked, fits))))) > 1:
        raise ValueError(
            f"These fits estimate different things: {asked[0]}, and {asked[1]}. Fit the same "
            "estimand to each imputed table."
        )
    first = estimates[0]
    for number, each in enumerate(estimates):
        if each.labels != first.labels:
            if set(each.labels or ()) != set(first.labels or ()):
                raise ValueError(
                    f"Imputation {number} has the labels {each.labels}, but the first has "
                    f"{first.labels}. Give every fit the same levels and, for a curve, the same grid."
                )
            each = estimates[number] = each[first.labels]
        if not alike(first, each):
            raise ValueError(
                f"Imputation {number} has another scale or null than the first, as a ratio and a "
                "difference have. Compute the same quantity from each imputed table."
            )
    return pooled(estimates)


def _asked(fit: Any) -> str:
    """What a fit estimates, or nothing for a bare `Estimate`."""
    if (description := getattr(fit, "description_", None)) is None:
        return ""
    settings = "".join(f", {name} {text}" for name, text in description.settings.items())
    return f"{description.question.title} ({description.question.quantity}{settings})"


def _are_same_rows(one: Design, other: Design) -> bool:
    first, second = one.identity, other.identity
    return one is other or (first.many_valued and first.outcome == second.outcome)


def _share_a_column(one: Design, other: Design) -> bool:
    return one.count == other.count and one.identity._shared(other.identity, regular_too=False)
