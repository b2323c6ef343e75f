"""From the arguments of `fit` that say how the rows were collected to a `Design`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import coding, gaps
from skeif.data.sample import Role
from skeif.data.taking import Inputs
from skeif.data.variables import Variable
from skeif.design.replicates import Replicates
from skeif.design.sampling import Design
from skeif.design.scheme import Scheme, crossed
from skeif.design.strata import Strata
from skeif.design.two_way import TwoWay
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask, Positions
from skeif.utils.projection import is_nested

SURVEY = ("strata", "population_size", "replicate_weights", "replicate_scale")
ARGUMENTS = ("sample_weight", "clusters", *SURVEY)
# The share of the sample that is in the wrong strata, up to which rounding may be the cause.
MISALLOCATED = 0.02
SCALES = (
    "With R replicates it is (R - 1) / R for a jackknife, 1 / R for balanced half-samples or a "
    "bootstrap, 1 / (R * (1 - rho)**2) for Fay's method and 4 / R for successive differences. The "
    "survey's documentation says which."
)


def is_survey(arguments: Mapping[str, Any]) -> bool:
    return any(arguments.get(name) is not None for name in SURVEY)


def read_design(inputs: Inputs, arguments: Mapping[str, Any], units: Positions | None) -> Design:
    """`units` are those of a long table, whose rows were sampled together."""
    given = {name: arguments[name] for name in ARGUMENTS if arguments.get(name) is not None}
    _refuse_combinations(given)
    raw = (
        inputs.column("sample_weight", given["sample_weight"]) if "sample_weight" in given else None
    )
    design = Design(inputs.count or 0).weighted(None if raw is None else coding.code_weights(raw))
    ways = _ways(inputs, given["clusters"]) if "clusters" in given else []
    if len(ways) == 2 and is_survey(given):
        raise ValueError(
            "Two-way clusters and a survey design have no valid variance together. If the two "
            "columns are stages of sampling, give only the first stage's units as clusters=."
        )
    if len(ways) == 2 and (coarser := [b for a, b in (ways, ways[::-1]) if is_nested(a, b)]):
        ways = coarser[:1]  # the two-way variance is then exactly theirs
    clusters = ways[0] if ways else None
    scheme: Scheme | None = None
    if len(ways) == 2:
        scheme = TwoWay(ways[0], ways[1])
    elif "replicate_weights" in given:
        full = np.ones(design.count) if raw is None else coding.numbers(raw, "sample_weight").copy()
        scheme = _replicates(inputs, given, full)
    elif is_survey(given):
        scheme = _strata(inputs, given, clusters, units, design.counted)
        clusters = None if clusters is None else scheme.units
    return design.clustered(clusters).following(scheme)


def _refuse_combinations(given: Mapping[str, Any]) -> None:
    if "replicate_weights" not in given:
        if "replicate_scale" in given:
            raise ValueError("replicate_scale was given without replicate_weights. Give both.")
    elif others := [name for name in ("strata", "population_size") if name in given]:
        raise ValueError(
            f"replicate_weights and {others[0]} have no valid variance together, since the "
            "replicates already hold the design. Give one or the other."
        )
    elif "replicate_scale" not in given:
        raise ValueError(
            "replicate_weights needs replicate_scale, the number that multiplies the replicates' "
            f"sum of squares. {SCALES}"
        )


def _labels(columns: list[pd.Series], name: str) -> tuple[Variable, ...]:
    return coding.code_role(columns, name, Role("labels"))


def _ways(inputs: Inputs, value: Any) -> list[Positions]:
    if isinstance(value, list | tuple) and len(value) == 2 and sum(map(np.ndim, value)) == 1:
        raise ValueError("clusters holds a name and an array. Give two names, or two arrays.")
    columns = inputs.columns("clusters", value)
    if len(columns) > 2:
        raise ValueError(
            f"clusters must be one column, or two for two-way clusters, but has {len(columns)}. Of "
            "columns that are nested in each other, give only the coarsest."
        )
    return [each.values for each in _labels(columns, "clusters")]


def _strata(
    inputs: Inputs,
    given: Mapping[str, Any],
    clusters: Positions | None,
    units: Positions | None,
    counted: Mask | None,
) -> Strata:
    count = inputs.count or 0
    strata = Variable("strata", np.zeros(count, np.intp))
    if "strata" in given:
        if len(columns := inputs.columns("strata", given["strata"])) > 1:
            raise ValueError(
                f"strata must be one column, but has {len(columns)}. If a stratum is a combination "
                "of them, number those, as with table.groupby(columns).ngroup(). If they are stages "
                "of sampling, give only the first stage's."
            )
        (strata,) = _labels(columns, "strata")
    drawn = units if clusters is None else clusters
    drawn = np.arange(count) if drawn is None else crossed(strata.values, drawn)
    population = given.get("population_size")
    if isinstance(population, Real) and population not in (inputs.names or ()):
        if len(strata.levels) > 1:
            raise ValueError(
                f"population_size is one number, but there are {len(strata.levels)} strata. Give a "
                "column that holds the number of sampling units in each row's stratum."
            )
        population = np.full(count, float(population))
    if population is not None:
        column = inputs.column("population_size", population)
        population = coding.numbers(column, "population_size")
        gaps.refuse_missing(column, np.isnan(population), "population_size")
    scheme = Strata.of(drawn, strata.values, strata.levels, population, counted)
    if "sample_weight" not in given:
        _warn_if_unequal_chances(scheme)
    return scheme


def _warn_if_unequal_chances(scheme: Strata) -> None:
    """R makes weights from the population's sizes where none are given, so a user may expect that."""
    if not scheme.fractions.all():
        return
    sizes, population = scheme.sizes, scheme.sizes / scheme.fractions
    if np.abs(sizes / sizes.sum() - population / population.sum()).sum() / 2 > MISALLOCATED:
        warn(
            f"By population_size, from {scheme.fractions.min():.2%} to {scheme.fractions.max():.2%} "
            "of a stratum's units were drawn, but with no sample_weight all rows count the same, "
            "which biases the estimate. Give the survey's weights: with one stage, population_size "
            "over the number of units drawn from the stratum. If the rows had equal chances, give ones."
        )


def _replicates(inputs: Inputs, given: Mapping[str, Any], full: Array) -> Scheme:
    with np.errstate(over="ignore"):
        weights = _matrix(inputs, given["replicate_weights"])
    if len(weights) < 2:
        raise ValueError(
            "replicate_weights has one column, and a variance needs at least two. Give a list of "
            "column names, or a matrix with a row for each row of X and a column for each replicate."
        )
    weights[:, np.flatnonzero(full == 0)] = 0
    replicates = Replicates(weights, full, _scales(given["replicate_scale"], len(weights)))
    if not np.isfinite(replicates.totals).all() or gaps.may_hold_codes(np.array([weights.max()])):
        for number, column in enumerate(
            inputs.columns("replicate_weights", given["replicate_weights"])
        ):
            missing = ~np.isfinite(coding.numbers(column, "replicate_weights")) & (full > 0)
            gaps.refuse_missing(column, missing, f"Column {number + 1} of replicate_weights")
    replicates.check()
    return replicates


def _matrix(inputs: Inputs, value: Any) -> np.ndarray:
    """A copy with a row for each replicate. Plain numbers are not searched for gaps, which is slow."""
    if type(value) is np.ndarray and value.ndim == 2 and value.size and value.dtype.kind in "biuf":
        inputs.align("replicate_weights", value)
        return value.astype(np.float32).T
    columns = inputs.columns("replicate_weights", value)
    weights = np.empty((len(columns), len(columns[0])), np.float32)
    for column, own in zip(columns, weights, strict=True):
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        own[:] = column.to_numpy() if plain else coding.numbers(column, "replicate_weights")
    return weights


def _scales(value: Any, count: int) -> Array:
    scales = np.asarray(value)
    valid = scales.dtype.kind in "iuf" and scales.shape in ((), (count,))
    if not (valid and np.isfinite(scales).all() and (scales >= 0).all() and scales.any()):
        found = repr(value) if scales.size < 5 else f"{scales.size} values"
        raise ValueError(
            f"replicate_scale must be a positive number, or one for each of the {count} replicates; "
            f"got {found}. {SCALES}"
        )
    return np.broadcast_to(scales, count).astype(float)
