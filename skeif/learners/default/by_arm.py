"""Where the arms of a treatment follow different curves, give each a ridge of its own as well.

One model for all arms lends a small arm the others' slopes. That helps until the slopes differ, so
each arm's held-out loss decides how much of its own model it takes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skeif.learners.default.encoding import Matrix, dense
from skeif.learners.default.expansion import Expansion
from skeif.learners.default.response import Response

# With more rows, the pooled search finds what is particular to an arm.
FEWEST_ROWS, MOST_ROWS = 50, 3_000
PROBED_ROWS = 300
# Arms differ if the effect's variance over the rows is this share of the prognosis's, and this many
# times the variance with which the smallest arm's mean is known.
VARYING_SHARE, EVIDENCE = 0.1, 10
SHARES = np.linspace(0, 1, 11)


class Arm(NamedTuple):
    """The values of the focus that mark an arm, its own ridge, and the share that it takes of it."""

    focus: np.ndarray
    ridge: Expansion
    share: float


def fit_arms(
    X: Matrix, response: Response, pooled: Expansion, held_out: np.ndarray | None
) -> list[Arm]:
    """The arms that gain from a ridge of their own. The pooled `held_out` margins take that gain."""
    width = X.shape[1] - pooled.n_focus
    focus = dense(X[:, width:])
    is_marked = focus > focus.min(axis=0)
    if not width or is_marked.sum(axis=1).max() > 1:  # several roles, and not the levels of one
        return []
    members = [np.flatnonzero(each) for each in (~is_marked.any(axis=1), *is_marked.T)]
    members = sorted((rows for rows in members if len(rows) >= FEWEST_ROWS), key=len)
    levels = focus[[rows[0] for rows in members]]

    arms = []
    for rows, level in zip(members, levels, strict=True):
        if len(rows) > MOST_ROWS:
            break
        table, own = dense(X[rows]), response.take(rows)
        shared = pooled.leave_one_out(table, own) if held_out is None else held_out[rows]
        if rows is members[0] and not _arms_differ(X, pooled, levels, own, shared):
            break
        if not np.ptp(own.y):
            continue
        own = replace(own, weight=own.weight / own.weight.mean())
        ridge = Expansion(0, pooled.n_screened_out, pooled.max_passes, pooled.undersmooth)
        separate = ridge.fit(table[:, :width], own, np.arange(len(rows)))
        blends = shared + SHARES[:, None] * (separate - shared)
        if best := own.loss(blends).sum(axis=1).argmin():
            arms.append(Arm(level, ridge, SHARES[best]))
            if held_out is not None:
                held_out[rows] = blends[best]
    return arms


def blend(arms: list[Arm], X: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """The pooled margins, moved in place by each arm's share towards its own."""
    for focus, ridge, share in arms:
        width = X.shape[1] - len(focus)
        rows = np.flatnonzero((X[:, width:] == focus).all(axis=1))
        if len(rows):
            margin[rows] += share * (ridge.margin(X[rows, :width]) - margin[rows])
    return margin


def _arms_differ(
    X: Matrix, pooled: Expansion, levels: np.ndarray, smallest: Response, held_out: np.ndarray
) -> bool:
    """Whether the pooled fit's effect varies enough, for the smallest arm, to try more models."""
    probed = dense(X[:: 1 + X.shape[0] // PROBED_ROWS])
    table = np.tile(probed, (len(levels), 1))
    table[:, -pooled.n_focus :] = levels.repeat(len(probed), axis=0)
    margins = pooled.margin(table).reshape(len(levels), -1)
    varying = (margins - margins[0]).var(axis=1).max()
    gradient, curvature = smallest.slopes(held_out)
    # The sandwich variance of that arm's intercept.
    noise = gradient @ gradient / curvature.sum() ** 2
    return bool(varying > max(VARYING_SHARE * margins.mean(axis=0).var(), EVIDENCE * noise))
