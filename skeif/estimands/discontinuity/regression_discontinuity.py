"""The effect at a cutoff, sharp or fuzzy, with covariates as in Noack, Olma and Rothe."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution
from skeif.base.instruments import WEAK_F, InstrumentMixin, stages
from skeif.base.results import effect_limits
from skeif.checks.sample import check_sample
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.crossfit.nuisance import Loss
from skeif.data import Role, Sample, Variable
from skeif.data.large import kept_sample
from skeif.estimands.discontinuity import doubts, pictures, questions, sorting
from skeif.estimands.discontinuity.bandwidths import choose_bandwidths
from skeif.estimands.discontinuity.jumps import Jump
from skeif.estimands.discontinuity.sides import AroundCutoff
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array

ABOVE, BELOW_BY, ABOVE_BY = "above cutoff", "distance below cutoff", "distance above cutoff"


class RegressionDiscontinuity(InstrumentMixin, CrossFitEstimand):
    """The effect at a cutoff in a running variable R, which decides who is treated.

        ψ = J(Y) if sharp,    ψ = J(Y) / J(A) if fuzzy,    J(V) = E[V | R = c+] − E[V | R = c−].

    With no `treatment` the design is sharp, and ψ is the effect of being at or above the cutoff c.
    With one it is fuzzy, and ψ is the treatment's effect on those whom the cutoff moves. It is
    causal if nothing else jumps there. Pass R as `running=`.

    Each limit is a local line with a triangular kernel. `plug_in_` is that conventional estimate.
    `estimate_` corrects its bias with local parabolas, and the standard error counts the noise of
    the correction (Calonico, Cattaneo and Titiunik). A limit has no efficient influence function:
    `influence_` is that of a weighted sum of outcomes, and `method="tmle"` is refused.

    Covariates only lower the variance. Their prediction of Y at the cutoff, averaged over its two
    sides, is subtracted from Y, and likewise for A. None may be affected by the treatment.

    Parameters
    ----------
    outcome_model : estimator, default None
        Learns the outcome near the cutoff, from the covariates and three more columns: the side,
        and the distances below and above. None is the default learner.
    treatment_model : estimator, default None
        The same for the treatment, in a fuzzy design.
    cutoff : float, default 0.0
        In the running variable's units. A row exactly at it counts as above.
    bandwidth : float or pair of floats, default None
        How far the kernel reaches on each side. A pair is that of the lines and that of the bias
        correction, and a number serves as both. None chooses the pair of least mean squared error,
        and narrows the second by up to a fifth where covariates have taken noise away.

    Attributes
    ----------
    bandwidth_ : pair of floats
        That of the lines, and that of the bias correction. With repeats, their means.
    density_pvalue_ : float
        The test for sorting: that the running variable's density has no jump at the cutoff. NaN if
        a side has fewer than five values.
    densities_ : Estimate or None
        That density, `below` and `above` the cutoff.
    stages_ : Estimate
        If fuzzy: the corrected jumps in the outcome, `reduced_form`, and in the treatment,
        `first_stage`.
    first_stage_ : Estimate
        If fuzzy: the jump in the treatment alone.
    first_stage_f_ : float
        If fuzzy: the F statistic of that jump. Below 10, `fit` warns.
    bins_, lines_ : DataFrame
        What `diagnostics.plot_discontinuity` draws: means in narrow bins, and the lines' ends.

    Examples
    --------
    >>> import numpy as np
    >>> from skeif import RegressionDiscontinuity
    >>> score, noise = np.random.default_rng(0).normal(size=(2, 5000))
    >>> fit = RegressionDiscontinuity(bandwidth=1).fit(None, (score >= 0) + noise, running=score)
    >>> round(fit.estimate_), fit.bandwidth_
    (1, (1.0, 1.0))
    """

    outcome_model: Any = None
    treatment_model: Any = None
    _: KW_ONLY
    cutoff: float = 0.0
    bandwidth: Any = None

    roles: ClassVar = {"treatment": Role("number", required=False), "running": Role("number")}
    methods: ClassVar = ("one_step", "estimating_equation")
    question = questions.discontinuity
    _asked = ("cutoff",)
    _statistics: ClassVar = {
        "first_stage_f_": "First-stage F",
        "bandwidth_": "Bandwidths",
        "density_pvalue_": "Sorting p-value",
    }
    _offers = ("discontinuity", "instrument")

    def check_parameters(self) -> None:
        super().check_parameters()
        if not _is_number(self.cutoff):
            raise ValueError(
                f"cutoff must be one finite number, got {self.cutoff!r}. If it differs between rows, "
                "subtract each row's own from the running variable, and leave cutoff at 0. For dates, "
                "pass the days since the cutoff as running=."
            )
        widths = self.bandwidth if np.shape(self.bandwidth) == (2,) else [self.bandwidth]
        if self.bandwidth is not None and not all(_is_number(w) and w > 0 for w in widths):
            raise ValueError(
                "bandwidth must be None, a positive number, or a pair of them: that of the lines "
                f"and that of the bias correction. Got {self.bandwidth!r}."
            )

    def fixed_parameters(self) -> dict[str, Any]:
        return {"bandwidth": self.bandwidth_}

    def prepare(self, sample: Sample) -> AroundCutoff:
        return sample.extended(AroundCutoff, cutoff=float(self.cutoff))

    def _check_prepared(self, sample: Any) -> None:
        doubts.check_sides(sample)
        if self.bandwidth is not None:
            doubts.check_reach(sample, float(np.min(self.bandwidth)))

    def _check(self, read: Sample, adjusts: bool) -> None:
        # Gaps in the covariates confound nothing here.
        if adjusts:
            doubts.warn_of_flags(self.prepare(kept_sample(read)))
        check_sample(read, self.declared_roles(), adjusts=adjusts)

    def fold_levels(self, sample: Any) -> Variable:
        return sample.side

    def nuisances(self, sample: Any) -> list[Nuisance]:
        if sample.X is None:
            return []
        distances = {BELOW_BY: (-sample.offsets).clip(0), ABOVE_BY: sample.offsets.clip(0)}
        features = Features(sample.X, {ABOVE: 1.0 * sample.above, **distances}, focus=False)
        return [
            Nuisance(
                role,
                getattr(self, f"{role}_model"),
                values,
                features,
                rows=sample.near,
                outputs={(own := column_name(role, "near cutoff")): Fitted.predict}
                | {column_name(role, "at cutoff"): _at_cutoff},
                losses={role: Loss.squared(own, sample.near)},
            )
            for role, values in sample.observed.items()
            if role == "outcome"
            or any(sample.chosen_in_fit("varies", lambda: sample.treatment_varies))
        ]

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        adjusted = _adjusted(sample, [predicted])
        y, a = adjusted["outcome"], adjusted.get("treatment")
        widths = self._bandwidths(sample, adjusted)
        jump = Jump(sample, *widths)
        if a is None:
            effect = jump.corrected(y).within(effect_limits(sample))
            return Solution(effect, jump.conventional(y), {"bandwidth_": widths})
        doubts.check_uptake(sample, jump)
        reduced_form, first_stage = jump.corrected(y), jump.corrected(a)
        plug_in = jump.conventional(y) / jump.conventional(a)
        # The ratio's bias is corrected to first order, around the conventional jumps.
        effect = plug_in + (reduced_form - plug_in * first_stage) / jump.conventional(a)
        extras = {"stages_": stages(reduced_form, first_stage), "first_stage_": first_stage}
        return Solution(effect.against(0), plug_in, {"bandwidth_": widths, **extras})

    def _bandwidths(
        self, sample: AroundCutoff, adjusted: Mapping[str, Array]
    ) -> tuple[float, float]:
        if self.bandwidth is None:
            return choose_bandwidths(sample, adjusted)
        width, bias_width = np.broadcast_to(self.bandwidth, 2)
        return float(width), float(bias_width)

    def robust_conf_set(self, alpha: float = 0.05) -> Sequence[tuple[float, float]]:
        """The Anderson–Rubin set of a fuzzy design, which holds however small the treatment's jump.

        It is a list of `(lower, upper)`: one interval, two rays, or the whole line.
        """
        if hasattr(self, "result_") and not hasattr(self, "stages_"):
            raise ValueError("robust_conf_set needs a fuzzy design. Use conf_int for a sharp one.")
        return super().robust_conf_set(alpha)

    def _record(self, sample: Any, *arguments: Any) -> None:
        super()._record(sample, *arguments)
        self.bandwidth_: tuple[float, ...] = tuple(map(float, self.bandwidth_))

    def read_back(self, sample: Any) -> Mapping[str, str]:
        (width, bias_width), name = self.bandwidth_, sample["running"].name
        totals = (f"{len(side.rows):,} rows {side.name} it" for side in sample.sides)
        near = (f"{side.n_rows(width):,}" for side in sample.sides)
        return {
            "running": f"{name}, with the cutoff at {self.cutoff:.10g}; {' and '.join(totals)}",
            "bandwidth": f"{width:.4g}, with {' and '.join(near)} of them in reach; "
            f"{bias_width:.4g} for the bias",
        }

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        width, jump = self.bandwidth_[0], Jump(sample, *self.bandwidth_)
        adjusted = _adjusted(sample, repeats)
        self.bins_ = pictures.bins(sample, adjusted, width)
        self.lines_ = pictures.lines(sample, adjusted, width)
        doubts.warn_of_few_values(sample, width)
        doubts.warn_of_few_clusters(sample, jump)
        doubts.warn_of_few_events(sample, jump)
        doubts.warn_of_heap(sample)
        self.densities_, self.density_pvalue_ = sorting.densities(sample), np.nan
        if (found := self.densities_) is not None:
            self.density_pvalue_ = (found["above"] - found["below"]).pvalue(0)
            doubts.warn_of_sorting(sample, found, self.density_pvalue_)
        for role, values in sample.observed.items():
            if role in self.losses_:
                doubts.warn_if_covariates_jump(jump, role, values - adjusted[role])
        if "treatment" in sample:
            self._measure_strength()
            if self.first_stage_f_ < WEAK_F:
                doubts.warn_of_weak_jump(sample, self.stages_["first_stage"], self.first_stage_f_)


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def _at_cutoff(fitted: Fitted) -> Array:
    """η(X): the mean of the predictions just below the cutoff and just above it."""
    below, above = (
        fitted.predict({ABOVE: each, BELOW_BY: 0.0, ABOVE_BY: 0.0}) for each in (0.0, 1.0)
    )
    return (below + above) / 2


def _adjusted(sample: AroundCutoff, repeats: Sequence[Predictions]) -> dict[str, Array]:
    """Y − η(X), and the same for a treatment. η is centred, so that a plot keeps their levels."""
    found = dict(sample.observed)
    for role, values in found.items():
        if (column := column_name(role, "at cutoff")) in repeats[0]:
            eta = np.mean([each[column] for each in repeats], axis=0)
            found[role] = values - eta + np.average(eta, weights=sample.weights * sample.near)
    return found
