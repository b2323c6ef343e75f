"""The effect as a smooth function of one covariate."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution, parameters
from skeif.base.arms import ANY_ARMS, PropensityEstimand
from skeif.base.results import effect_limits
from skeif.checks.overlap import outside_range, warn_of_grid
from skeif.crossfit import Predictions
from skeif.data import Role, Sample
from skeif.estimands.who_benefits import questions
from skeif.inference.estimate import localised
from skeif.inference.labels import gather
from skeif.learners.local_polynomial import choose_bandwidth, local_parabola
from skeif.utils.arrays import Array
from skeif.utils.quantiles import quantiles

N_POINTS = 15
FEW_ROWS = 3


class EffectCurve(PropensityEstimand):
    """The average effect among the rows whose modifier has the value v, at each v of a grid.

        θ(v) = E[μ_1 − μ_0 | V = v] = E[s_1 − s_0 | V = v],

    with the arm scores s_a of `AverageTreatmentEffect`, and causal under its assumptions. `fit`
    takes V as `modifiers=`: one numeric column, fixed before treatment. It is always a covariate.
    With more than two arms the labels are (level, v).

    A point on the curve is not pathwise differentiable. It is estimated by smoothing s_1 − s_0
    against V, so intervals shrink more slowly than root-n, and `influence_` is that of the
    smoothed curve. The smoother is a local parabola at the bandwidth that suits a local line,
    which leaves its bias small beside its noise if the curve is smooth.

    Parameters
    ----------
    grid : list of float, default None
        The modifier's values. None takes those that lie nearest to 15 even steps from its 10th to
        its 90th percentile.
    bandwidth : float, default None
        The standard deviation of the Gaussian kernel, in the modifier's units. None chooses it by
        cross-validation. It is widened at a value with fewer than 20 rows in reach.

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth used.
    """

    _: KW_ONLY
    grid: Any = None
    bandwidth: float | None = None

    roles: ClassVar = {**ANY_ARMS, "modifiers": Role("columns", covariate=True)}
    question = questions.effect_curve
    _offers = ("smoothing",)

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_grid(self.grid, "the modifier's values")
        parameters.check_bandwidth(self.bandwidth)

    def fixed_parameters(self) -> dict[str, Any]:
        return {"grid": self._points, "bandwidth": self.bandwidth_}  # type: ignore[attr-defined]

    def _check_prepared(self, sample: Sample) -> None:
        first, *others = columns = sample.variables["modifiers"]
        if others:
            raise ValueError(
                f"EffectCurve takes one column as modifiers, got {[each.name for each in columns]}. "
                "Fit once for each, or use EffectModification."
            )
        if first.levels or len(np.unique(first.values[sample.weights > 0])) < 3:
            raise ValueError(
                f"A curve needs a numeric modifier with three values or more, but {first.name} holds "
                f"{'categories' if first.levels else 'only two'}. Use SubgroupEffect, or convert "
                "numbers with pd.to_numeric."
            )

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, values, reference = self.arms(sample), _values(sample), sample["treatment"].reference
        regressions, (weights, extras) = arms.read(predicted), arms.weights(predicted)
        scores = arms.scores(regressions, weights)
        others = {code: arms.variable.levels[code] for code in arms.variable.others}
        gammas = {code: scores[code] - scores[reference] for code in others}
        bandwidth = self.bandwidth or min(
            choose_bandwidth(values, gamma, sample.weights, sample.design.n_units)
            for gamma in gammas.values()
        )
        divisors = np.where(sample.weights > 0, sample.weights, 1) / len(sample)

        curve, plug_in, grid = {}, [], self._grid(sample)
        for code, level in others.items():
            for point in grid:
                gamma = gammas[code]
                shares, residuals = local_parabola(values, gamma, sample.weights, point, bandwidth)
                if self.method == "tmle":  # along this point's own weights
                    moved = arms.scores(regressions, weights, directions=shares / divisors)
                    gamma = moved[code] - moved[reference]
                    _, residuals = local_parabola(values, gamma, sample.weights, point, bandwidth)
                estimate = sample.mean(shares / divisors * residuals).with_value(shares @ gamma)
                curve[point if len(others) == 1 else (level, point)] = estimate
                plug_in.append(shares @ (regressions[code] - regressions[reference]))
        estimate = localised(gather(curve)).against(0).within(effect_limits(sample))
        return Solution(estimate, np.array(plug_in), extras | {"bandwidth_": float(bandwidth)})

    def _grid(self, sample: Sample) -> list[float]:
        if self.grid is not None:
            return parameters.read_points("grid", self.grid)
        return sample.chosen_in_fit("grid", lambda: _default_grid(sample))

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        values, self._points = _values(sample), self._grid(sample)
        # A modifier in whole numbers has no rows between them, which is no fault.
        step = np.median(np.diff(np.unique(values[sample.weights > 0])))
        reach = 2 * max(self.bandwidth_, step)  # type: ignore[attr-defined]
        keep_to = f"values of {sample['modifiers'].name} that occur in every arm"
        warn_of_grid(self._points, partial(_why_unsupported, sample, reach), keep_to)


def _values(sample: Sample) -> Array:
    return sample["modifiers"].values


def _default_grid(sample: Sample) -> list[float]:
    """Values that occur, so that a count or an age is not asked about between whole numbers."""
    seen = np.unique(_values(sample)[sample.weights > 0])
    for ends in ([0.1, 0.9], [0, 1]):  # the second for a modifier that is mostly one value
        lower, upper = quantiles(_values(sample), sample.weights, ends)
        steps = np.linspace(lower, upper, N_POINTS)
        grid = np.unique(seen[np.searchsorted((seen[:-1] + seen[1:]) / 2, steps)])
        if len(grid) > 2:
            break
    return list(grid.tolist())


def _why_unsupported(sample: Sample, reach: float, point: float) -> str | None:
    """Why the data say little about a value of the modifier, if they do."""
    values, counted, arms = _values(sample), sample.weights > 0, sample["treatment"]
    if outside := outside_range(point, values[counted]):
        return outside
    near = counted & (np.abs(values - point) <= reach)
    for level, mask in zip(arms.levels, arms.masks, strict=True):
        if np.count_nonzero(mask & near) < FEW_ROWS:
            return f"there are almost no rows with {arms.name} = {level!r}"
    return None
