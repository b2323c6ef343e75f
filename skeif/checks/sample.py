"""Check that the coded roles, taken together, can support an estimate."""

from collections.abc import Mapping

import numpy as np

from skeif.checks import copies, covariate_gaps
from skeif.checks.few_clusters import warn_if_uncorrected
from skeif.checks.misread import warn_of_codes_in_covariates, warn_of_numbers_in_text
from skeif.checks.repeats import warn_of_repeated_rows
from skeif.checks.split import warn_of_mismatch
from skeif.data.large import kept_sample, kept_share, kept_table
from skeif.data.sample import Role, Sample
from skeif.data.variables import Variable
from skeif.exceptions import warn
from skeif.utils.arrays import Mask, effective_size

FEW_EFFECTIVE_UNITS = 10


def check_sample(sample: Sample, roles: Mapping[str, Role], *, adjusts: bool) -> None:
    """Check the rows, and the covariates too if the estimand `adjusts` for them."""
    kept = kept_sample(sample)
    if adjusts and sample.X is not None:
        whole = sample.X, _apart(sample, roles)
        copies.check_copies(kept.X, _apart(kept, roles), kept.clusters, whole)
        kept.of_covariates(warn_of_numbers_in_text)
        sample.schema.gaps = kept.of_covariates(covariate_gaps.gap_shares)
    warn_of_repeated_rows(kept, sampled=kept_share(sample) < 1)


def warn_of_gaps(sample: Sample) -> None:
    """Warn if gaps in the covariates confound the treatment or, if there is one, the instrument."""
    role = "instrument" if "instrument" in sample else "treatment"
    if not sample.schema.gaps or role not in sample or role in sample.probabilities:
        return
    kept = kept_sample(sample)
    treatments = [v for each in kept.variables[role] for v in each.features().values()]
    covariate_gaps.warn_if_gaps_confound(
        kept.X,
        kept.y,
        np.column_stack(treatments),
        np.flatnonzero(~np.isnan(kept.y)),
        kept.design,
        effects=[each.values for each in kept.variables.get("fixed_effects", ())],
        stands_for=1 / kept_share(sample),
    )


def _apart(sample: Sample, roles: Mapping[str, Role]) -> dict[str, tuple[Variable, ...]]:
    """The variables that no covariate may repeat."""
    apart = {
        name: each
        for name, each in sample.variables.items()
        if not roles[name].covariate and roles[name].kind != "labels"
    }
    return {**apart, "y": (sample.outcome,)}


def check_roles(sample: Sample, roles: Mapping[str, Role]) -> None:
    """Raise if the rows are too few or too alike, and warn of weights or a design that mislead."""
    counted = ~np.isnan(sample.y) & (sample.weights > 0)
    usable = "" if counted.all() else " with an outcome and a positive weight"
    if counted.sum() < 2:
        raise ValueError(
            f"Found {counted.sum()} sample(s){usable}; a standard error needs at least 2 rows."
        )
    if sample.design.n_units_among(counted) == 1:
        raise ValueError("clusters holds one cluster; a standard error needs at least 2.")
    for name, columns in sample.variables.items():
        role = roles[name]
        if role.kind == "labels":
            continue
        own, which = counted, usable
        if not role.needs_outcome:
            own, which = sample.weights > 0, " with a positive weight" * (not sample.weights.all())
        for variable in () if role.may_be_constant else columns:
            rows = own & variable.observed if role.may_have_gaps else own
            _refuse_constant(variable, name, rows, which)
        if role.kind == "levels" and not (role.many_levels and len(columns[0].levels) > 2):
            _refuse_small_levels(sample, name, own, which)
            _warn_of_small_levels(sample, name, own)
        if not role.may_be_outcome:
            copies.check_roles(sample.outcome, {name: columns})
    sample.shared.once(
        "codes", [sample.X], lambda: warn_of_codes_in_covariates(kept_table(sample.X))
    )
    _warn_if_dominated(sample)
    warn_of_mismatch(sample)


def _refuse_constant(variable: Variable, name: str, rows: Mask, usable: str) -> None:
    values = variable.values if rows.all() else variable.values[rows]
    if not len(values):
        raise ValueError(f"{name} is missing in all the rows{usable}. Check how it was read.")
    if values.min() == values.max():
        only = variable.levels[int(values[0])] if variable.levels else values[0].item()
        raise ValueError(
            f"{name} has only one level, {only!r}, in the rows{usable}, so there is nothing "
            "to compare. It needs at least two arms or values: check how rows were chosen."
        )


def _refuse_small_levels(sample: Sample, name: str, counted: Mask, usable: str) -> None:
    for level, mask in zip(sample[name].levels, sample[name].masks, strict=True):
        if (size := np.count_nonzero(mask & counted)) < 2:
            raise ValueError(
                f"Level {level!r} of {name} has {size} row(s){usable}: too few for folds or "
                "a standard error. Merge it with another level, or drop its rows."
            )
        if sample.design.n_units_among(mask & counted) == 1:
            raise ValueError(
                f"Level {level!r} of {name} lies in one cluster, so nothing shows how its "
                "clusters vary, and there is no standard error. Merge it with another level, "
                "drop its rows, or cluster more finely."
            )


def _warn_of_small_levels(sample: Sample, name: str, counted: Mask) -> None:
    if sample.design.scheme is None:
        return
    for level, mask in zip(sample[name].levels, sample[name].masks, strict=True):
        shares = sample.weights * (mask & counted)
        if warn_if_uncorrected(sample.design, shares, f"Level {level!r} of {name}"):
            return


def _warn_if_dominated(sample: Sample) -> None:
    """Warn if a few units hold nearly all the weight: they pull the estimate, and hide their noise."""
    if sample.sample_weight is None and sample.clusters is None:
        return
    totals = sample.design.totals(sample.weights).ravel()
    effective, count = effective_size(totals), np.count_nonzero(totals)
    if effective < min(FEW_EFFECTIVE_UNITS, count / 3):
        unit = sample.design.unit
        warn(
            f"One {unit} holds {totals.max() / totals.sum():.0%} of the weight, and the {count} "
            f"{unit}s are worth about {effective:.1f} equal ones. The standard error is then too "
            "small. Trim the weights, or check for a code that lumps unrelated rows into one cluster."
        )
