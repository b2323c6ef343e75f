"""What the estimands of a discrete treatment share: regressions by arm, and the arm score

s_a = 1{A = a} / π_a · (Y − μ_a) + μ_a,    μ_a = E[Y | A = a, X],    π_a = P(A = a | X).
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeif import learners
from skeif.base import CrossFitEstimand, parameters
from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.crossfit.nuisance import Reader
from skeif.data import Role, Sample, Variable
from skeif.inference import Estimate
from skeif.nuisances import propensity
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Mask, effective_size, is_constant, pick

KNOWN_CHANCE = Role("chance", required=False)
ANY_ARMS = {"treatment": Role("levels"), "propensity": KNOWN_CHANCE}
UNSIGNED_ARMS = {"treatment": Role("levels", signed=False), "propensity": KNOWN_CHANCE}
TWO_ARMS = {"treatment": Role("levels", two_levels=True), "propensity": KNOWN_CHANCE}


class ArmsEstimand(CrossFitEstimand):
    """Base of the estimands that compare the levels of a discrete variable."""

    _: KW_ONLY
    clip: float | str | None = "auto"
    calibrate: bool = False
    reference: Any = None
    pool: bool | str = "auto"

    # The role whose levels are the arms, and the name of its chances.
    _arm_role: ClassVar[str] = "treatment"
    _chance_name: ClassVar[str] = "propensity"

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_clip(self.clip)
        parameters.check_choice("calibrate", self.calibrate, (True, False))
        parameters.check_choice("pool", self.pool, ("auto", True, False))

    def strata(self, sample: Sample) -> Variable:
        return sample[self._arm_role]

    # Declarations.

    def _columns(self, sample: Sample, name: str) -> list[str]:
        """The names of a nuisance's outputs, one per arm."""
        plain = self._arm_role == "treatment" or name == self._chance_name
        given = "" if plain else f"{self._arm_role}="
        return [f"{name}[{given}{text}]" for text in sample[self._arm_role].texts]

    def _chance_nuisance(
        self, sample: Sample, learner: Any, name: str = "", roles: Mapping[str, Any] | None = None
    ) -> Nuisance:
        """The chance of each arm, given the covariates and any further `roles`."""
        arms, name = sample[self._arm_role], name or self._chance_name
        columns = self._columns(sample, name)
        known = None if roles else sample.propensity
        return Nuisance(
            name,
            learner,
            arms.values,
            Features(sample.X, roles or {}),
            outputs={column: _chance_of(code) for code, column in enumerate(columns)},
            losses={name: Loss.log(columns)},
            n_classes=len(columns),
            known=None if known is None else dict(zip(columns, known, strict=True)),
        )

    def _by_arm(
        self,
        sample: Sample,
        whole: Nuisance,
        codes: Sequence[int] | None = None,
        chance: bool = False,
    ) -> list[Nuisance]:
        """The regression `whole` given each arm in `codes`: a model per arm, or one for all.

        A `chance` is one that will be divided by, and is scored by its log loss.
        """
        arms, columns = sample[self._arm_role], self._columns(sample, whole.name)
        codes = range(len(columns)) if codes is None else codes
        rows = [mask if whole.rows is None else mask & whole.rows for mask in arms.masks]
        loss = (lambda name, rows: Loss.log([name], rows)) if chance else Loss.squared
        losses = {
            code: {} if whole.losses == {} else {columns[code]: loss(columns[code], rows[code])}
            for code in codes
        }
        pooled = self._pooled_arms(sample, whole, rows)
        nuisances = [
            replace(whole, name=columns[code], rows=rows[code], losses=losses[code])
            for code in codes
            if code not in pooled
        ]
        if wanted := [code for code in codes if code in pooled]:
            # The arm comes last, after any other role, and its name must not replace one of them.
            name = arms.name + "_" * (arms.name in whole.features.roles)
            arms = replace(arms, name=name)
            everyone = len(pooled) == len(columns)
            together = replace(
                whole,
                features=Features(sample.X, {**whole.features.roles, **arms.features()}),
                rows=whole.rows if everyone else np.any([rows[code] for code in pooled], axis=0),
                outputs={columns[code]: _prediction_at(arms.features(code)) for code in wanted},
                losses={key: each for code in wanted for key, each in losses[code].items()},
            )
            nuisances.append(together)
        return nuisances

    def _pooled_arms(self, sample: Sample, whole: Nuisance, rows: Sequence[Mask]) -> list[int]:
        """The arms that share a model. One whose target is constant needs no model at all."""
        learner = learners.DefaultRegressor if whole.learner is None else whole.learner
        wanted = getattr(learner, "prefers_pooling", False) if self.pool == "auto" else self.pool
        if not wanted or whole.features.empty:
            return []

        def varying() -> list[int]:
            target = whole.target
            fixed = isinstance(target, np.ndarray)
            return [c for c, mask in enumerate(rows) if not (fixed and is_constant(target, mask))]  # type: ignore[arg-type]

        codes = sample.decide_once(("pooled arms", whole.name), varying)
        return codes if len(codes) > 1 else []

    # Formulas.

    def _read_arms(self, sample: Sample, predicted: Predictions, name: str) -> list[Array]:
        return [predicted[column] for column in self._columns(sample, name)]

    def _chances(self, sample: Sample, predicted: Predictions, name: str = "") -> list[Array]:
        """The chance of each arm: calibrated if asked for, and not clipped."""
        chances = self._read_arms(sample, predicted, name or self._chance_name)
        if not self.calibrate or (sample.propensity is not None and not name):
            return chances
        return propensity.calibrated(chances, sample[self._arm_role].masks, sample.weights)

    def _floors(self, sample: Sample, fitted: bool = False) -> list[float]:
        """Each arm's floor. Known chances have none, unless the ones meant are `fitted`."""
        clip = self.clip if fitted or sample.propensity is None else None
        return [propensity.floor_for(clip, sample, mask) for mask in sample[self._arm_role].masks]

    def _floored(
        self, sample: Sample, chances: Sequence[Array], fitted: bool = False
    ) -> list[Array]:
        """The chances as they are divided by. Those of two arms still sum to one."""
        floors = self._floors(sample, fitted)
        if not any(floors):
            return list(chances)
        ceilings = [1 - floor for floor in floors[::-1]] if len(floors) == 2 else [1] * len(floors)
        return [np.clip(*each) for each in zip(chances, floors, ceilings, strict=True)]

    def _inverse_weights(self, sample: Sample, chances: Sequence[Array]) -> list[Array]:
        """1{A = a} / π_a for each arm."""
        masks = sample[self._arm_role].masks
        return list(map(propensity.inverse_weight, masks, self._floored(sample, chances)))

    def _targeted(
        self,
        sample: Sample,
        regression: Array,
        target: Array,
        weight: Array,
        bounds: tuple[float, float] | None,
        directions: Array | None = None,
    ) -> Array:
        """The regression as the method uses it: for TMLE, moved until its correction vanishes."""
        if self.method != "tmle" or not np.isfinite(weight).all():
            return regression
        return fluctuate(regression, target, sample.weights * weight, directions, bounds)

    def _arm_scores(
        self,
        sample: Sample,
        regressions: Sequence[Array],
        target: Array,
        weights: Sequence[Array],
        bounds: tuple[float, float] | None,
        directions: Array | None = None,
    ) -> list[Array]:
        """s_a for each arm."""
        scores = []
        for regression, weight in zip(regressions, weights, strict=True):
            regression = self._targeted(sample, regression, target, weight, bounds, directions)
            scores.append(weight * (target - regression) + regression)
        return scores

    def _weighting(
        self, sample: Sample, chances: Sequence[Array], weights: Sequence[Array]
    ) -> pd.DataFrame:
        """`weighting_`: how each row was weighted to stand for the population."""
        arms = sample[self._arm_role]
        own, divided = pick(list(chances), arms.values), self._divides_by(sample)
        floors = [floor * (code in divided) for code, floor in enumerate(self._floors(sample))]
        clipped = own < np.take(floors, arms.values)
        return weighting_frame(sample, arms, own, sum(weights[1:], weights[0]), clipped)

    # Review.

    def _divides_by(self, sample: Sample) -> Sequence[int]:
        """The arms whose chance the formula divides by."""
        return range(len(sample[self._arm_role].levels))

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        arms, chances = sample[self._arm_role], self._chances(sample, repeats[0])
        fitted = sample.propensity is None
        if fitted:
            own = pick(chances, arms.values)
            propensity.warn_if_worse_than_constant(sample, own, arms, self._chance_name)
        if not self._divides_by(sample):
            return
        weights = self.weighting_["weight"].to_numpy()  # type: ignore[attr-defined]
        smallest = min(
            float(np.count_nonzero(mask))
            if sample.sample_weight is None
            else effective_size(sample.weights[mask])
            for mask in arms.masks
        )
        for code in self._divides_by(sample):
            mask, what = arms.masks[code], f"{arms.name} = {arms.levels[code]!r}"
            if fitted and propensity.warn_of_small_chances(
                sample, chances[code], mask, self.clip, what
            ):
                return
            if propensity.warn_of_heavy_weights(weights.compress(mask), smallest, what):
                return


class TreatmentEstimand(ArmsEstimand):
    """Base of the estimands built on μ_a and π_a."""

    outcome_model: Any = None
    propensity_model: Any = None

    def _outcome_nuisances(self, sample: Sample, **options: Any) -> list[Nuisance]:
        whole = Nuisance("outcome", self.outcome_model, sample.y, Features(sample.X), **options)
        return self._by_arm(sample, whole)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        return [
            *self._outcome_nuisances(sample),
            self._chance_nuisance(sample, self.propensity_model),
        ]


def weighting_frame(
    sample: Sample, arms: Variable, own_chance: Array, weight: Array, clipped: Mask
) -> pd.DataFrame:
    levels = pd.Index(list(arms.levels), name=arms.name, dtype=object)
    columns = {
        "arm": pd.Categorical.from_codes(arms.values, levels),
        "propensity": own_chance,
        "clipped": clipped,
        "sample_weight": np.array(sample.weights),
        "weight": weight if sample.sample_weight is None else weight * sample.weights,
    }
    return pd.DataFrame(columns, index=sample.index, copy=False)


def against_reference(arms: Variable, values: Sequence[Any], contrast: Any = np.subtract) -> Any:
    """Each arm's estimate or number against the reference's: one for two arms, else a vector."""
    reference = values[arms.reference]
    compared = {arms.levels[code]: contrast(values[code], reference) for code in arms.others}
    return gather(compared, single=len(compared) == 1)


def by_level_and_point(arms: Variable, parts: Mapping[float, Sequence[Any]], single: bool) -> Any:
    """Each point's values by arm as one vector, level first. A `single` point is left unnamed."""
    return gather(
        {
            level if single else (level, point): values[code]
            for code, level in enumerate(arms.levels)
            for point, values in parts.items()
        }
    )


def gather(parts: Mapping[Any, Any], single: bool = False) -> Any:
    """Labelled estimates or numbers as a vector, or the only one of them if `single`."""
    first = next(iter(parts.values()))
    if single:
        return first
    return Estimate.stack(parts) if isinstance(first, Estimate) else np.array(list(parts.values()))


def _chance_of(code: int) -> Reader:
    return lambda fitted: fitted.probability(code)


def _prediction_at(settings: Mapping[str, Any]) -> Reader:
    return lambda fitted: fitted.predict(settings)
