"""Fixed effects for a discrete treatment: compare rows of groups that were treated alike.

Mundlak's device, after Arkhangelsky and Imbens: a group's means of the treatment and the covariates
stand in for whatever sets its level. They join the covariates, and the group becomes the cluster.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from skeif import tables
from skeif.data import Role, Sample, Variable
from skeif.data.numeric import numeric_columns
from skeif.data.probe import varies_within
from skeif.exceptions import OverlapWarning, warn
from skeif.nuisances.group_levels import with_levels
from skeif.utils.arrays import Array, Mask, Positions
from skeif.utils.projection import Projection, is_nested

Columns = Mapping[str, Array]

FIXED_EFFECTS = {"fixed_effects": Role("labels", required=False)}
MANY_GROUPS = 20  # enough to be held out whole, and to serve as clusters
LARGE_GROUP = 30  # rows from which a learner can find a group's level by itself
MOST_CATEGORIES = 200


def distinct_effects(sample: Sample) -> list[Variable]:
    """The effects, those with most groups first, without any that a finer one already absorbs."""
    effects: list[Variable] = []
    weights = sample.sample_weight
    for each in sorted(sample.variables["fixed_effects"], key=lambda each: -len(each.levels)):
        if not any(is_nested(finer.values, each.values, weights) for finer in effects):
            # An earlier effect can be the coarser if only weightless rows have some of its levels.
            effects = [e for e in effects if not is_nested(each.values, e.values, weights)]
            effects.append(each)
    return effects


def is_local(values: Array, groups: Positions, counted: Mask, most: int) -> bool:
    """Whether a column varies within some of the groups, and within no more than `most`."""
    return 0 < int(varies_within(values[counted], groups[counted]).sum()) <= most


def varies(values: Array, residual: Array, counted: Mask) -> bool:
    """Whether more than rounding is left of `values` once the groups' levels are taken out."""
    if not counted.all():
        values, residual = values[counted], residual[counted]
    return bool(np.abs(residual).max() > 1e-10 * max(np.ptp(values), 1e-3 * abs(values[0])))


def covariates_as_numbers(sample: Sample) -> dict[str, Array]:
    """The covariates as columns that have means. New rows get the columns that `fit` had."""
    columns = numeric_columns(sample.X)
    names = sample.chosen_in_fit("numeric covariates", lambda: list(columns))
    return {name: columns[name] if name in columns else np.zeros(len(sample)) for name in names}


def with_group_means(sample: Sample, arms: Variable, also: Columns) -> Sample:
    """The sample in which `arms` are compared within groups. The columns `also` get means too."""
    new_rows = sample.schema.is_new
    names, small = sample.chosen_in_fit("effects", lambda: _choose(sample))
    by_name = {each.name: each for each in sample.variables["fixed_effects"]}
    groups = by_name[names[0]]
    added = tables.merged(*(_indicators(sample, by_name[each]) for each in names[small:]))
    if (
        not new_rows
        and sample.bounds
        and is_nested(groups.values, sample.y == sample.bounds[1], sample.sample_weight)
    ):
        raise ValueError(
            f"The outcome does not vary within the groups of {groups.name}, so fixed_effects leaves "
            "nothing to compare. Check which column was passed as fixed_effects=."
        )
    if sample.propensity is None:  # a known design needs no group to hold every arm
        sample = _without_one_sided_groups(sample, groups, arms, quietly=new_rows)
    if not small:
        return replace(sample, X=tables.append_columns(sample.X, added))
    covariates = tables.merged(covariates_as_numbers(sample), added)
    means = _group_means(sample, groups, arms, covariates, also)
    if not new_rows:
        _warn_of_local_columns(sample, groups, covariates)
        sample = replace(sample, design=sample.design.clustered(_clusters(sample, groups)))
    sample = replace(sample, X=tables.append_columns(sample.X, tables.merged(added, means)))
    return with_levels(sample, groups, arms, [*covariates.values(), *also.values()], means.values())


def _warn_of_local_columns(sample: Sample, groups: Variable, covariates: Columns) -> None:
    """Warn of slopes for single groups, such as their trends. A few are only rare categories."""
    whole, counted = _clusters(sample, groups), sample.weights > 0
    count = np.count_nonzero(np.bincount(whole, counted))
    if len(covariates) < count / 2:
        return
    local = [name for name, values in covariates.items() if is_local(values, whole, counted, 1)]
    if len(local) >= max(count / 2, 3):
        warn(
            f"{len(local)} columns of X, such as {local[0]!r}, each vary within one group only, as "
            f"a trend for each {groups.name} does. Folds keep groups whole, so no learner can adjust "
            "for them. PartiallyLinearEffect does, by least squares."
        )


def _choose(sample: Sample) -> tuple[list[str], int]:
    """The effects' names, and how many of them are taken by their means: the first, or none."""
    first, *others = effects = distinct_effects(sample)
    for each in others:
        if len(each.levels) > min(MOST_CATEGORIES, len(sample) / 10):
            raise ValueError(
                f"{sample.schema.owner} takes one fixed effect with small groups, but {first.name} "
                f"has {len(first.levels)} levels and {each.name} has {len(each.levels)} in "
                f"{len(sample)} rows. Leave one out, or use PartiallyLinearEffect, which takes any."
            )
    count = len(first.levels)
    small = _held_whole(sample, first) or count >= MANY_GROUPS or len(sample) < LARGE_GROUP * count
    return [each.name for each in effects], int(small)


def _indicators(sample: Sample, effect: Variable) -> dict[str, Array]:
    levels = sample.chosen_in_fit(("categories", effect.name), lambda: effect.levels[1:])
    codes = {level: code for code, level in enumerate(effect.levels)}
    return tables.merged(
        *(
            {f"{effect.name}_{each}": 1.0 * (effect.values == codes.get(each, -1))}
            for each in levels
        )
    )


def _without_one_sided_groups(
    sample: Sample, groups: Variable, arms: Variable, quietly: bool
) -> Sample:
    """Give no weight to the groups that lack an arm: nothing in them shows the effect."""
    totals = np.array([np.bincount(groups.values, sample.weights * mask) for mask in arms.masks])
    complete, present = totals.min(axis=0) > 0, totals.max(axis=0) > 0
    if not quietly and complete.sum() < 2:
        raise ValueError(
            f"Only {complete.sum()} of the {present.sum()} groups of {groups.name} have every level of "
            f"{arms.name}, so fixed_effects leaves nothing to compare. If whole groups were treated, "
            "pass them as clusters= and not as fixed_effects=."
        )
    if (complete == present).all() or not complete.any():
        return sample
    weights = sample.weights * complete[groups.values]
    if not quietly:
        rows = np.count_nonzero(sample.weights) - np.count_nonzero(weights)
        warn(
            f"{present.sum() - complete.sum()} of the {present.sum()} groups of {groups.name} lack a "
            f"level of {arms.name}, and are left out with their {rows} rows. With fixed_effects, the "
            "estimate is about the rows of the groups in which every level occurs.",
            OverlapWarning,
        )
    return replace(sample, design=sample.design.weighted(weights / weights.mean()))


def _group_means(
    sample: Sample, groups: Variable, arms: Variable, covariates: Columns, also: Columns
) -> dict[str, Array]:
    """Each row's group means and group size, without those that say nothing new."""
    projection, counted = Projection([groups.values], sample.sample_weight), sample.weights > 0
    size = np.maximum(np.bincount(groups.values, counted), 1)[groups.values]
    summaries = {f"1/size of {groups.name}": 1 / size}
    if sample.propensity is None:
        # The row's own arm counts in the share: in a pair, that of the other row would reveal it.
        shares = [projection.means(1.0 * mask).round(12) for mask in arms.masks]
        floored = np.maximum(shares, 0.5 / size)
        for code, text in enumerate(arms.texts[1:], start=1):
            name = f"{arms.name}={text} in {groups.name}"
            summaries[f"share of {name}"] = shares[code]
            summaries[f"log odds of {name}"] = np.log(floored[code] / floored[0])
    summaries |= {f"group mean of {n}": projection.means(v) for n, v in also.items()}
    useful = [name for name, each in summaries.items() if _differs(each[counted])]
    # Beside a row's own value, the other rows' mean says as much as the whole group's. It is the
    # easier to learn from: the log odds in a pair are f(own X) − f(the other's X).
    for name, values in covariates.items():
        within = projection.residual(values)
        label = tables.unused_name(f"group mean of {name}", summaries)
        summaries[label] = values - within * projection.leave_one_out
        useful += [label] * (
            varies(values, within, counted) and _differs((values - within)[counted])
        )
    return {
        label: summaries[label] for label in sample.chosen_in_fit("group means", lambda: useful)
    }


def _differs(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-10 * np.abs(values).max())


def _held_whole(sample: Sample, groups: Variable) -> bool:
    return any(is_nested(groups.values, way, sample.sample_weight) for way in sample.design.ways)


def _clusters(sample: Sample, groups: Variable) -> Positions:
    """Group means tie a group's rows together, so no cluster may cut a group."""
    if sample.clusters is None:
        return groups.values
    if _held_whole(sample, groups):
        return sample.clusters
    if not is_nested(sample.clusters, groups.values, sample.sample_weight):
        raise ValueError(
            f"clusters cuts across the groups of {groups.name}, whose rows depend on each other "
            "through fixed_effects. Leave clusters out, give clusters that hold whole groups, or "
            "use PartiallyLinearEffect."
        )
    return groups.values
