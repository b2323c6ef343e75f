"""Chained equations: draw each column's gaps given all the others, in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from skeif.learners.imputer.columns import Column, group_means, standardised
from skeif.learners.imputer.selection import MOST_TERMS, Terms, chosen_features
from skeif.learners.imputer.tilt import Tilt, members
from skeif.utils.arrays import Array, Positions

ROUNDS = 5
MOST_TRAITS, STEPS = 6, 16
KNOTS = np.arange(-2.8, 2.5, 0.4)  # in normal scores
# A bin's width in standard deviations of the noise. It blurs a draw by 0.5% of that variance.
BIN_WIDTH, NARROWEST, EVEN_BINS = 0.25, 0.05, 12
TELLING = 0.85  # the share of a trait that is left unexplained, below which it needs finer bins
EVIDENT = 10  # pairs that would differ by chance, from which a column is constant within groups


def draw_donors(
    columns: Sequence[Column],
    groupings: Sequence[Positions],
    weights: Array,
    rng: np.random.Generator,
) -> dict[int, Positions]:
    """For each column that is `drawn`, the row whose value each row takes: its own, if it has one.

    `groupings` code rows that are alike, such as clusters. `weights` are those of a Bayesian
    bootstrap, through which the models' own uncertainty reaches the draws.
    """
    order = [j for j, each in enumerate(columns) if each.drawn]
    order.sort(key=lambda j: -columns[j].observed.sum())
    shared = {j: _constant_within(columns[j], groupings) for j in order}
    donors: dict[int, Positions] = {}
    for _ in range(ROUNDS if len(order) > 1 else 1):
        for j in order:
            terms, groups = _terms(columns, j, donors), shared[j]
            if groups is None:
                donors[j] = _draw(columns[j], terms, groupings, weights, rng)
            else:
                donors[j] = _draw_by_group(columns[j], terms, groups, weights, rng)
    return donors


def _terms(columns: Sequence[Column], target: int, donors: Mapping[int, Positions]) -> Terms:
    """The other columns as they now stand. One that is yet to be drawn waits for the next round."""
    empty = np.zeros((len(columns[target].values), 0), np.float32)
    arms, roles, lines, role_curves, curves = ([empty] for _ in range(5))
    for j, column in enumerate(columns):
        if j == target:
            continue
        if j in donors or not column.drawn:
            rows = donors.get(j, slice(None))
            (arms if column.arm else roles if column.role else lines).append(column.lines[rows])
            (role_curves if column.role else curves).append(column.curves[rows])
        if (column.role or not column.drawn) and not column.observed.all():
            (roles if column.role else lines).append(standardised(column.observed[:, None]))
    return Terms(*map(np.hstack, (arms, roles, lines, role_curves, curves)))


def _draw(
    column: Column,
    terms: Terms,
    groupings: Sequence[Positions],
    weights: Array,
    rng: np.random.Generator,
) -> Positions:
    donors, observed = np.arange(len(weights)), column.observed
    rows, gaps = np.flatnonzero(observed), np.flatnonzero(~observed)
    if not len(gaps):
        return donors
    weights = weights[rows] / weights[rows].mean()
    if column.discrete and not column.classes.any():
        donors[gaps] = rows[members(column.classes, np.zeros_like(gaps), weights, rng)]
        return donors
    traits = _traits(column, terms)
    features = chosen_features(terms, rows, traits, groupings)
    left = _residuals(traits, features[rows])
    for groups in groupings:
        levels = _group_levels(left if column.discrete else left[:, :1], groups, rows, rng)
        left[:, : levels.shape[1]] -= levels[rows]
        features = np.hstack([features, standardised(levels[:, levels.any(axis=0)])])
    noise = np.clip(left.var(axis=0), 0.01, 1)
    classes = column.classes if column.discrete else _bins(column, noise)
    # In a linear model's terms, each standardised slope has the prior variance 1.
    model = Tilt(features[rows], classes, traits, weights, penalties=noise**2)
    donors[gaps] = rows[model.draw(features[gaps], rng)]
    return donors


def _residuals(targets: Array, features: Array) -> Array:
    features = features - features.mean(axis=0)
    gram = features.T @ features + 1e-6 * np.eye(features.shape[1])
    fitted = features @ np.linalg.solve(gram, features.T @ targets)
    return np.asarray(targets - targets.mean(axis=0) - fitted)


def _traits(column: Column, terms: Terms) -> Array:
    """What the other columns may tilt, in the observed rows: uncorrelated, with variance 1."""
    observed = column.observed
    if not column.discrete:
        traits = np.hstack([column.lines, column.curves])[observed].astype(float)
        traits = np.hstack([traits, _steps(column, traits, terms)])
    elif column.classes.max() <= MOST_TRAITS:
        traits = column.lines[observed].astype(float)
    else:
        # The directions in which the labels differ most, above all in the roles. With nothing
        # else in the table, the column's own faint indicator gives one.
        lines = np.hstack([3 * terms.arms, 3 * terms.roles, terms.lines, column.lines[:, :1] / 100])
        means = group_means(lines[observed] - lines[observed].mean(axis=0), column.classes)
        roots = np.sqrt(np.bincount(column.classes))[:, None]
        directions, sizes, _ = np.linalg.svd(roots * means, full_matrices=False)
        count = min(np.count_nonzero(sizes > 1e-6 * sizes[0]), MOST_TRAITS)
        traits = (directions[:, :count] / roots)[column.classes]
    return np.asarray(np.linalg.qr(standardised(traits))[0] * np.sqrt(len(traits)))


def _steps(column: Column, traits: Array, terms: Terms) -> Array:
    """One more trait of any shape, if the roles evidently follow the number in a way that these miss."""
    bins = np.floor(STEPS * special.ndtr(column.scores))
    stairs = _residuals(1.0 * (bins[:, None] == np.arange(STEPS)), traits)
    roles = np.hstack([terms.arms, terms.roles])[column.observed].astype(float)
    others = terms.lines[column.observed, : min(len(roles) // 20, MOST_TERMS)]
    stairs, roles = _basis(stairs), _basis(_residuals(roles, np.hstack([traits, others])))
    if not stairs.size or not roles.size:
        return stairs[:, :0]
    # The largest canonical correlation of noise is near the sum of these roots over root n.
    by_chance = (np.sqrt(stairs.shape[1]) + np.sqrt(roles.shape[1]) + 0.5) / np.sqrt(len(roles))
    if np.linalg.norm(stairs.T @ roles, 2) <= by_chance:
        return stairs[:, :0]
    # Stairs find a jump, but are too coarse for a wave, above all in the tails.
    ramps = np.clip(column.scores[:, None] - KNOTS, 0, KNOTS[1] - KNOTS[0])
    shapes = _basis(np.hstack([stairs * np.sqrt(len(roles)), _residuals(ramps, traits)]))
    return np.asarray(shapes @ np.linalg.svd(shapes.T @ roles)[0][:, :1])


def _basis(columns: Array) -> Array:
    """Orthonormal columns with the same span."""
    sizes, directions = np.linalg.eigh(columns.T @ columns)
    kept = sizes > 1e-6 * len(columns)
    return np.asarray(columns @ (directions[:, kept] / np.sqrt(sizes[kept])))


def _bins(column: Column, noise: Array) -> Positions:
    """Bins that are narrow beside the noise in ranks, and in a long tail also in values."""
    width = BIN_WIDTH * np.sqrt(noise[0])
    if len(noise) > 1 + column.curves.shape[1] and noise[-1] < TELLING:
        width /= 2.5  # a trait of free shape changes faster than the line does
    by_rank = np.floor(column.scores / max(width, NARROWEST))
    line = column.lines[column.observed, 0]
    by_value = np.floor(EVEN_BINS * (line - line.min()) / np.ptp(line))
    return np.unique(by_rank + by_value, return_inverse=True)[1]  # both rise with the value


def _group_levels(
    left: Array, groups: Positions, rows: Positions, rng: np.random.Generator
) -> Array:
    """For every row, a draw of its group's random intercept in what is `left` in the `rows`.

    A group's plain mean would hold the row's own value, and a leave-one-out mean would betray it.
    """
    own, count = groups[rows], groups.max() + 1
    sizes, means = np.bincount(own, minlength=count)[:, None], np.zeros((count, left.shape[1]))
    means[: own.max() + 1] = group_means(left, own)
    if not 1 < (seen := np.count_nonzero(sizes)) < len(rows):
        return np.zeros((len(groups), left.shape[1]))
    within = ((left - means[own]) ** 2).sum(axis=0) / (len(rows) - seen) + 1e-12
    excess = np.maximum((sizes * means**2).sum(axis=0) - (seen - 1) * within, 0)
    between = excess / (len(rows) - (sizes**2).sum() / len(rows))
    trust = sizes * between / (sizes * between + within)
    levels = trust * means + np.sqrt((1 - trust) * between) * rng.standard_normal(means.shape)
    return np.asarray(levels[groups])


def _constant_within(column: Column, groupings: Sequence[Positions]) -> Positions | None:
    """The largest groups that the column describes, as a school's size does, if there are any."""
    values = column.values[column.observed]
    shares = np.unique(values, return_counts=True)[1] / len(values)
    for groups in sorted(groupings, key=np.max):
        _, first, codes = np.unique(groups[column.observed], return_index=True, return_inverse=True)
        would_differ = (len(values) - len(first)) * (1 - shares @ shares)
        if would_differ > EVIDENT and np.array_equal(values, values[first][codes]):
            return groups
    return None


def _draw_by_group(
    column: Column, terms: Terms, groups: Positions, weights: Array, rng: np.random.Generator
) -> Positions:
    """One value for each group: its own if any of its rows has it, and else another group's."""
    example = np.unique(groups, return_index=True)[1]
    example[groups[column.observed]] = np.flatnonzero(column.observed)
    of_groups = replace(column, values=column.values[example])
    donors = _draw(of_groups, terms.averaged(groups), (), weights[example], rng)
    return np.where(column.observed, np.arange(len(groups)), example[donors][groups])
