"""`Functional`: the estimator of any estimand that can be written down."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution, parameters
from skeif.base.arms import ArmsEstimand
from skeif.base.words import Words
from skeif.calculus import checks, estimation, nodes
from skeif.calculus.algebra import as_node, is_binary
from skeif.calculus.binding import derive_for
from skeif.calculus.catalogue import Catalogue
from skeif.calculus.checks import Divisor, clip_limits, find_divisors, warn_of_divisors
from skeif.calculus.derivation import Derivation, require_number
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.expressions import Expression, columns_of
from skeif.calculus.group_means import sources_of
from skeif.calculus.limits import limits_of
from skeif.calculus.observations import Observations, role_name, roles_for
from skeif.calculus.planning import Planner
from skeif.calculus.vanishing import warn_if_vanishing
from skeif.checks.result_checks import warn_of_event_codes
from skeif.crossfit import Nuisance, Predictions
from skeif.data import Role, Sample, Variable
from skeif.inference.description import Question
from skeif.inference.estimate import with_sources
from skeif.learners.tuning import TunedDefault
from skeif.nuisances.arms import pools
from skeif.nuisances.propensity import calibrated


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedSample(Sample):
    """A sample with the derivation of an expression on it, and the fitted functions in that."""

    derivation: Derivation
    catalogue: Catalogue
    divisors: Mapping[nodes.Node, Divisor]
    evaluator: Evaluator


class Functional(ArmsEstimand):
    """Any estimand that is written as an expression of `skeif.calculus`.

    Its influence function φ is derived by reverse-mode differentiation, and
    `expression.influence_function()` shows it. The regressions in φ are cross-fitted, each distinct
    one once per fold. Whether the number is causal depends on what the expression says.

    The one-step of a function of means is that function of their one-steps, so it differs from the
    estimating equation only where there is a density. TMLE is offered where each mean is linear in
    regressions. Where φ is zero, as for a variance of effects that is truly zero, the interval
    cannot be trusted, and `fit` warns.

    Parameters
    ----------
    expression : Expression
        One number, such as `E(mu.at(A, 1) - mu.at(A, 0))` with `mu = E(Y, given=(A, X))`.
    regressor : estimator, default None
        Learns each regression whose target is not binary. None is the default learner. Where only
        a few discrete values are given, plain group means take the place of either learner.
    classifier : classifier, default None
        Learns each binary target, and the probabilities of levels. None is the default learner.
    calibrate : bool, default False
        True recalibrates the out-of-fold probabilities of a discrete variable's own levels.
    reference : a level of the treatment, default None
        Of two words, the one for which `A` is 0. Numbers are used as they are.
    pool : "auto" or bool, default True
        False fits each regression on a discrete `A` once per arm; True fits it once, with `A` as a
        feature. "auto" is per arm for a learner that you give.

    Examples
    --------
    >>> from skeif import Functional
    >>> from skeif.calculus import E, Y, quantile
    >>> import numpy as np
    >>> income = np.random.default_rng(0).lognormal(size=50_000)
    >>> poverty = Functional(E(Y <= 0.6 * quantile(Y, 0.5))).fit(None, income)
    >>> round(poverty.estimate_, 1)
    0.3
    """

    expression: Any = None
    regressor: Any = None
    classifier: Any = None
    _: KW_ONLY
    pool: bool | str = True

    roles: ClassVar = {"treatment": Role("columns", required=False)}

    def check_parameters(self) -> None:
        super().check_parameters()
        if not isinstance(self.expression, Expression):
            raise TypeError(
                "expression must be built from skeif.calculus, such as E(Y) or E(E(Y, given=(A, "
                f"X)).at(A, 1)); got {self.expression!r}."
            )
        require_number(as_node(self.expression))
        parameters.check_learner("regressor", self.regressor)
        parameters.check_learner("classifier", self.classifier)

    def _default_learner(self, name: str) -> Any:
        return TunedDefault() if name in ("regressor", "classifier") else None

    def declared_roles(self) -> Mapping[str, Role]:
        if not isinstance(self.expression, Expression):
            return self.roles
        return roles_for(as_node(self.expression), columns_of(self.expression))

    def _read(self, X: Any, arguments: Mapping[str, Any], new_rows: bool = False) -> Sample:
        columns = {role_name(each): each.name for each in columns_of(self.expression)}
        sample = super()._read(X, {**arguments, **columns}, new_rows)
        if self.reference is not None and not new_rows:
            treatment = sample.get("treatment")
            first = treatment and (treatment.levels or [treatment.values.min()])[0]
            if self.reference != first:
                raise ValueError(
                    f"reference={self.reference!r} chooses the word for which A is 0, but the "
                    "treatment holds no words. Write the contrast in the expression, with .at(A, level)."
                )
        return sample

    def question(self, words: Words) -> Question:
        formula = repr(self.expression)
        roles = f"Y is {words.y}" + (
            f", A is {words.treatment}" if "treatment" in words.sample else ""
        )
        return Question(
            "Value of an expression",
            f"What is {formula}, where {roles}, and X stands for any covariates?",
            formula,
            [f"The value of {formula}"],
        )

    def prepare(self, sample: Sample) -> DerivedSample:
        root = as_node(self.expression)
        data = Observations(root, sample)
        derivation = sample.chosen_in_fit("derivation", lambda: derive_for(root, data))
        if self.method == "tmle":
            estimation.require_linear(derivation)
        used = nodes.walk(*estimation.nodes_read(derivation, self.method))
        catalogue = Catalogue(used, data, derivation.levels, partial(self._pools, sample))
        divisors = find_divisors(used, Evaluator(data))
        limits = clip_limits(divisors, sample, self.clip)
        evaluator = Evaluator(data, catalogue.columns(), limits, catalogue.expansions)
        parts = {"derivation": derivation, "catalogue": catalogue, "divisors": divisors}
        return sample.extended(DerivedSample, **parts, evaluator=evaluator)

    def _pools(self, sample: Sample, node: nodes.Regression) -> bool:
        binary = is_binary(node.target) or (node.target == nodes.OUTCOME and sample.bounds)
        return pools(self.pool, self.classifier if binary else self.regressor)

    def _evaluator(self, sample: DerivedSample, predicted: Predictions) -> Evaluator:
        """An evaluator that reads these predictions, calibrated if that is asked for."""
        catalogue, columns = sample.catalogue, dict(predicted)
        for model, readings in catalogue.readings.items():
            own = [catalogue.name(each) for each in readings if not getattr(each, "settings", ())]
            if self.calibrate and isinstance(model, nodes.Chances) and own:
                values = catalogue.data[model.variable]
                masks = [values == level for level in catalogue.levels[model.variable]]
                moved = calibrated([columns[name] for name in own], masks, sample.weights)
                columns |= zip(own, moved, strict=True)
        return replace(sample.evaluator, predicted=columns, known={})

    def fold_levels(self, sample: Any) -> Variable | None:
        """The levels of the first variable whose probabilities are learned, or of a binary treatment."""
        catalogue = sample.catalogue
        learned = [each.variable for each in catalogue.readings if isinstance(each, nodes.Chances)]
        if not learned:
            return CrossFitEstimand.fold_levels(self, sample)
        variable = min(learned, key=nodes.place)
        levels, column = catalogue.levels[variable], catalogue.data.column(variable)
        codes = np.searchsorted(levels, catalogue.data[variable]).astype(np.int8)
        return Variable(column.name, codes, column.levels or levels)

    def nuisances(self, sample: Any) -> list[Nuisance]:
        evaluator = replace(sample.evaluator, known={})
        return Planner(sample.catalogue, evaluator, self.regressor, self.classifier).nuisances()

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        derivation, evaluator = sample.derivation, self._evaluator(sample, predicted)
        values, influences = estimation.solve(derivation, self.method, evaluator)
        estimate = sample.estimate(values[derivation.root], influences[derivation.root])
        estimate = with_sources(estimate, sources_of(derivation, self.method, evaluator))
        if checks.is_contrast(as_node(self.expression)):
            estimate = estimate.against(0)
        estimate = estimate.within(limits_of(derivation.root, evaluator.data))
        return Solution(estimate, estimation.plug_in(derivation, evaluator))

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        derivation, write = sample.derivation, sample.catalogue.write
        evaluate = self._evaluator(sample, repeats[0])
        warn_of_divisors(sample.divisors, evaluate, self.clip, write)
        checks.warn_of_mass_points(derivation, self.method, evaluate, write)
        warn_if_vanishing(derivation, evaluate)
        if checks.is_ratio_of_outcomes(derivation.root):
            warn_of_event_codes(sample)
        checks.warn_of_support(derivation, evaluate, write)
