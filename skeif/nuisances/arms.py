"""The arms of a discrete variable: what to learn about them, and the weights and scores that follow.

s_a = 1{A = a} / π_a · (Y − μ_a) + μ_a,    μ_a = E[Y | A = a, X],    π_a = P(A = a | X).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np

from skeif import learners
from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.data import Sample, Variable
from skeif.inference import Estimate
from skeif.inference.estimate import of_rows
from skeif.inference.labels import gather
from skeif.nuisances import propensity
from skeif.nuisances.names import column_name
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Mask, is_constant, pick

T = TypeVar("T")
POPULATIONS = ("all", "treated", "control")


@dataclass(frozen=True, eq=False)
class Arms:
    """The levels of `variable`. An estimand may hold several; `replace` makes one from another.

    Parameters
    ----------
    name : str
        The name of the propensity, the probability of each arm.
    of : str
        How the columns of a regression by arm name the variable, if it is not the treatment.
    given : mapping
        Features of the propensity besides the covariates.
    known : list of arrays, optional
        The propensities, if the study's design gives them. They are neither fitted nor clipped.
    population : int, optional
        The one of two arms whose rows are averaged over. All rows by default.
    reported : list of int, optional
        The arms that the result is about. All by default.
    observed : boolean array, optional
        The rows that have an outcome, if missing ones are to be adjusted for.
    clip, calibrate, pool, method
        The estimand's parameters of those names.
    """

    sample: Sample
    variable: Variable
    _: KW_ONLY
    name: str = "propensity"
    of: str = ""
    given: Mapping[str, Any] = field(default_factory=dict)
    known: Sequence[Array] | None = None
    population: int | None = None
    reported: Sequence[int] | None = None
    observed: Mask | None = None
    clip: propensity.Clip = "auto"
    calibrate: bool = False
    pool: bool | str = "auto"
    method: str = "one_step"

    def columns(self, name: str) -> list[str]:
        """The names of a nuisance's outputs, one per arm."""
        of = "" if name == self.name else self.of
        return [column_name(name, level, of) for level in self.variable.levels]

    def among(self, population: str) -> "Arms":
        """These arms, averaged over one of `POPULATIONS`."""
        levels, reference = list(self.variable.levels), self.variable.reference
        if population != "all" and len(levels) > 2:
            raise ValueError(
                f"population={population!r} needs two arms, but the treatment has the levels "
                f'{levels}. Use population="all", or keep the rows of two levels.'
            )
        codes = {"all": None, "treated": 1 - reference, "control": reference}
        return replace(self, population=codes[population])

    # What to learn.

    def nuisances(self, outcome: Any, propensity: Any, missingness: Any = None) -> list[Nuisance]:
        """μ_a, π_a and, where outcomes are missing, P(observed | A = a, X), by these learners."""
        y, covariates = self.sample.y, Features(self.sample.X)
        whole = Nuisance("outcome", outcome, y, covariates, rows=self.observed)
        declared = [*self.regressions(whole), self.propensity(propensity)]
        if self.observed is not None:
            response = Nuisance("observed", missingness, 1.0 * self.observed, covariates)
            declared += self.regressions(response, divided_by=True)
        return declared

    def propensity(self, learner: Any) -> Nuisance:
        """The probability of each arm."""
        columns = self.columns(self.name)
        return Nuisance(
            self.name,
            learner,
            self.variable.values,
            Features(self.sample.X, self.given),
            outputs={name: methodcaller("probability", code) for code, name in enumerate(columns)},
            losses={self.name: Loss.log(columns)},
            n_classes=len(columns),
            known=None if self.known is None else dict(zip(columns, self.known, strict=True)),
        )

    def regressions(
        self, whole: Nuisance, codes: Sequence[int] | None = None, divided_by: bool = False
    ) -> list[Nuisance]:
        """The regression `whole` given each arm in `codes`: a model per arm, or one for all.

        A probability that is `divided_by` is scored by its log loss.
        """
        arms, columns = self.variable, self.columns(whole.name)
        codes = range(len(columns)) if codes is None else codes
        rows = [mask if whole.rows is None else mask & whole.rows for mask in arms.masks]
        loss = (lambda name, rows: Loss.log([name], rows)) if divided_by else Loss.squared
        losses = {
            code: {} if whole.losses == {} else {columns[code]: loss(columns[code], rows[code])}
            for code in codes
        }
        pooled = self._pooled(whole, rows)
        nuisances = [
            replace(whole, name=columns[code], rows=rows[code], losses=losses[code])
            for code in codes
            if code not in pooled
        ]
        if wanted := [code for code in codes if code in pooled]:
            # The arm comes last, after any other role, and its name must not replace one of them.
            while not whole.features.roles.keys().isdisjoint(arms.features()):
                arms = replace(arms, name=arms.name + "_")
            everyone = len(pooled) == len(columns)
            together = replace(
                whole,
                features=replace(whole.features, roles={**whole.features.roles, **arms.features()}),
                rows=whole.rows if everyone else np.any([rows[code] for code in pooled], axis=0),
                outputs={columns[a]: methodcaller("predict", arms.features(a)) for a in wanted},
                losses={key: each for code in wanted for key, each in losses[code].items()},
            )
            nuisances.append(together)
        return nuisances

    def _pooled(self, whole: Nuisance, rows: Sequence[Mask]) -> list[int]:
        """The arms that share a model. One whose target is constant needs no model at all."""
        if not pools(self.pool, whole.learner) or whole.features.empty:
            return []

        def varying() -> list[int]:
            target = whole.target
            fixed = isinstance(target, np.ndarray)
            return [c for c, mask in enumerate(rows) if not (fixed and is_constant(target, mask))]  # type: ignore[arg-type]

        codes = self.sample.chosen_in_fit(("pooled arms", whole.name), varying)
        return codes if len(codes) > 1 else []

    # What a formula reads.

    def read(self, predicted: Predictions, name: str = "outcome") -> list[Array]:
        return [predicted[column] for column in self.columns(name)]

    def once(self, step: str, predicted: Predictions, compute: Callable[[], T]) -> T:
        """What follows from the arms' probabilities alone, so that several outcomes can share it."""
        sample = self.sample
        inputs: list[Any] = self.read(predicted, self.name)
        if self.observed is not None:
            inputs += [self.observed, *self.read(predicted, "observed")]
        inputs += [self.variable.values, sample.sample_weight, sample.clusters, sample.X]
        return sample.shared.once((step, self.name), inputs, compute)

    def probabilities(self, predicted: Predictions) -> list[Array]:
        """π_a: calibrated if asked for, and not clipped."""
        probabilities = self.read(predicted, self.name)
        if not self.calibrate or self.known is not None:
            return probabilities
        return propensity.calibrated(probabilities, self.variable.masks, self.sample.weights)

    @cached_property
    def floors(self) -> list[float]:
        clip = self.clip if self.known is None else None
        return [propensity.floor_for(clip, self.sample, mask) for mask in self.variable.masks]

    def floored(self, probabilities: Sequence[Array]) -> list[Array]:
        """π_a as it is divided by. Those of two arms still sum to one."""
        floors = self.floors
        ceilings = [1 - floor for floor in floors[::-1]] if len(floors) == 2 else [1] * len(floors)
        return [np.clip(*each) for each in zip(probabilities, floors, ceilings, strict=True)]

    @property
    def divisors(self) -> list[int]:
        """The arms whose probability the result divides by."""
        codes = range(len(self.variable.levels)) if self.reported is None else self.reported
        return [code for code in codes if code != self.population]

    @property
    def members(self) -> Array:
        """1 in the rows of the population, and 0 in the others."""
        everyone = np.broadcast_to(1.0, len(self.sample))
        return everyone if self.population is None else self.variable.masks[self.population]

    def inverses(self, probabilities: Sequence[Array]) -> list[Array]:
        """The weight that each row would have in each arm: 1 / π_a, or π_b / π_a to stand for arm b."""
        if self.population is None:
            return [1 / each for each in self.floored(probabilities)]
        other = 1 - self.population
        odds = 1 / np.maximum(probabilities[other], self.floors[other]) - 1
        return [odds if code == other else np.ones(len(odds)) for code in (0, 1)]

    def weights(self, predicted: Predictions) -> tuple[list[Array], dict[str, Any]]:
        """Each arm's weights, 1{A = a} / π_a; and the attribute `weighting_`, which shows them."""
        sample, arms, probabilities = self.sample, self.variable, self.probabilities(predicted)
        pairs = zip(arms.masks, self.inverses(probabilities), strict=True)
        weights = [np.where(mask, inverse, 0.0) for mask, inverse in pairs]
        if self.observed is not None:
            for code, response in enumerate(self.read(predicted, "observed")):
                seen = self.observed & arms.masks[code]
                floor = propensity.floor_for(self.clip, sample, seen, given=arms.masks[code])
                weights[code] *= propensity.inverse_weight(seen, np.maximum(response, floor))
        own = pick(probabilities, arms.values)
        floors = [floor * (code in self.divisors) for code, floor in enumerate(self.floors)]
        clipped = own < np.take(floors, arms.values)
        table = propensity.weighting_table(sample, arms, own, sum(weights[1:], weights[0]), clipped)
        return weights, {"weighting_": table}

    @cached_property
    def y(self) -> Array:
        """The outcome, with zero where it is missing and so has no weight."""
        return self.sample.y if self.observed is None else np.nan_to_num(self.sample.y)

    def targeted(
        self,
        regression: Array,
        weight: Array,
        target: Array | None = None,
        bounds: tuple[float, float] | None = None,
        directions: Array | None = None,
    ) -> Array:
        """The regression as the method uses it: for TMLE, moved until its correction vanishes.

        By default it is a regression of the outcome, within the outcome's bounds.
        """
        if self.method != "tmle" or not np.isfinite(weight).all():
            return regression
        target, bounds = (self.y, self.sample.bounds) if target is None else (target, bounds)
        return fluctuate(regression, target, self.sample.weights * weight, directions, bounds)

    def scores(
        self, regressions: Sequence[Array], weights: Sequence[Array], **targeting: Any
    ) -> list[Array]:
        """s_a for each arm. `targeting` holds any further arguments of `targeted`."""
        target, scores = targeting.get("target", self.y), []
        for regression, weight in zip(regressions, weights, strict=True):
            regression = self.targeted(regression, weight, **targeting)
            scores.append(weight * (target - regression) + regression)
        return scores

    def against_reference(self, values: Sequence[Any], contrast: Any = np.subtract) -> Any:
        """Each arm's estimate or number against the reference's: one for two arms, else a vector."""
        arms, reference = self.variable, values[self.variable.reference]
        compared = {arms.levels[code]: contrast(values[code], reference) for code in arms.others}
        return gather(compared, single=len(compared) == 1)

    def confounding_terms(self, predicted: Predictions) -> dict[str, Estimate]:
        """For a difference of means: E[(Y − μ)²], and E[α²] as the mean of 2·(α's own effect) − α²."""
        sample, arms, members = self.sample, self.variable, self.members

        def riesz_variance() -> Estimate:
            pairs = zip(arms.masks, self.inverses(self.probabilities(predicted)), strict=True)
            halves = [
                sample.mean(inverse * (2 * members - mask * inverse)) for mask, inverse in pairs
            ]
            share = 1.0 if self.population is None else sample.mean(members)
            return self.against_reference(halves, np.add) / share**2  # type: ignore[no-any-return]

        riesz = of_rows(
            self.once("riesz variance", predicted, riesz_variance), sample.design.identity
        )
        residual = sample.y - pick(self.read(predicted), arms.values)
        return {"residual_variance_": sample.mean(residual**2), "riesz_variance_": riesz}


def pools(pool: bool | str, learner: Any) -> bool:
    """Whether one model serves all arms, by the parameter `pool` or else the learner's own wish."""
    learner = learners.DefaultRegressor if learner is None else learner
    return bool(getattr(learner, "prefers_pooling", False) if pool == "auto" else pool)
