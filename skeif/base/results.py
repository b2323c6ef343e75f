"""What a fit leaves behind: the formula's solutions, turned into fitted attributes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils import estimator_html_repr
from sklearn.utils.validation import check_is_fitted

from skeif.base.describing import describe, notebook_tables
from skeif.checks import quality, result_checks, split
from skeif.crossfit import Nuisance, Predictions, reuse, scoring
from skeif.crossfit.plan import Models
from skeif.data import Sample
from skeif.design.folds import Partition
from skeif.inference import Estimate, display
from skeif.inference.column import Column, Tabulated
from skeif.inference.estimate import average
from skeif.utils.arrays import Array, Positions, binary_limits


@dataclass(frozen=True)
class Solution:
    """What a formula returns for one set of out-of-fold predictions.

    Parameters
    ----------
    estimate : Estimate
    plug_in : float or array, optional
        The estimate before debiasing. By default the estimate itself.
    extras : mapping, optional
        More fitted attributes by name, such as `"means_"`. Estimates, numbers and the float
        columns of frames are averaged over repeats.
    dependent : collection of str, optional
        The estimates, among `"result_"` and the extras, of something that each repeat learned anew
        from the rows. Averaging repeats does not lower their standard errors.
    """

    estimate: Estimate
    plug_in: Any = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    dependent: Collection[str] = ()


def mean_limits(sample: Sample) -> tuple[float, float] | None:
    """The limits of any mean of a binary outcome, for `Estimate.within`. None for another."""
    return binary_limits(sample.y if sample.sample_weight is None else sample.y[sample.weights > 0])


def effect_limits(sample: Sample) -> tuple[float, float] | None:
    """The limits of a difference of two such means."""
    limits = mean_limits(sample)
    return limits and (limits[0] - limits[1], limits[1] - limits[0])


class Results(Tabulated):
    """Sets an estimand's fitted attributes, and answers questions from them."""

    # What a class says of its fits, which `description_` passes on to the summary and diagnostics.
    # The parameters that the question puts into words. A plot's title names those with one value.
    _asked: ClassVar[tuple[str, ...]] = ("q", "at", "threshold")
    # The others that change what is estimated, each with the value that goes without saying.
    _qualifiers: ClassVar[Mapping[str, Any]] = {}
    # The diagnostics on offer, among `skeif.diagnostics.arguments.READS`.
    _offers: ClassVar[tuple[str, ...]] = ()
    # The further estimates for a report: each attribute's caption, and what its labels are.
    _tables: ClassVar[Mapping[str, tuple[str, str]]] = {}
    # The further numbers for a paper's table: each attribute, and the name of its row.
    _statistics: ClassVar[Mapping[str, str]] = {}

    _partitions: Sequence[Partition]
    _models: Models
    _weighted: bool
    warnings_: list[Warning]

    @property
    def folds_(self) -> list[tuple[Positions, Positions]]:
        check_is_fitted(self)
        return [pair for partition in self._partitions for pair in partition.pairs()]

    def conf_int(
        self, alpha: float = 0.05, *, joint: bool = False, alternative: str = "two-sided"
    ) -> Array:
        """The 1 − alpha interval, of shape (2,) or (k, 2); `joint=True` covers all k at once.

        `alternative="greater"` gives a lower limit alone, and `"less"` an upper one.
        """
        check_is_fitted(self)
        return self.result_.conf_int(alpha, joint=joint, alternative=alternative)

    def summary(
        self, alpha: float = 0.05, *, joint: bool = False, fdr: bool = False
    ) -> pd.DataFrame:
        """One row per label, as a DataFrame that prints what was estimated above its numbers.

        `joint=True` gives the band that covers all rows at once, and p-values adjusted to match.
        `fdr=True` adds Benjamini and Hochberg's `qvalue`, the least false discovery rate at which
        the row is a discovery.
        """
        check_is_fitted(self)
        summary, description = self.result_.summary(alpha, joint=joint, fdr=fdr), self.description_
        if self.labels_ is None:
            summary.index = pd.Index([type(self).__name__])
        else:
            summary.index.name = description.question.label_name or None
        heading = {**description.facts, **summary.attrs["heading"]}
        if self.warnings_:
            heading["warnings"] = f"{len(self.warnings_)}, listed in warnings_"
        summary.attrs = {"title": description.question.title, "heading": heading}
        summary.attrs |= {"facts": dict(description.settings), "names": dict(description.names)}
        return summary

    def _paper_column(self) -> Column:
        check_is_fitted(self)
        return Column.of_fit(self, self._statistics)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = {"text/plain": repr(self)}
        if display.wants_html():
            bundle["text/html"] = self._notebook_html()
        return bundle

    @property
    def _repr_html_(self) -> Callable[[], str]:
        # A property, as in scikit-learn, so that hasattr follows the setting.
        if not display.wants_html():
            raise AttributeError("_repr_html_ needs sklearn.set_config(display='diagram').")
        return self._notebook_html

    def _notebook_html(self) -> str:
        """The result, above scikit-learn's diagram of the estimator."""
        diagram: str = estimator_html_repr(self)
        if "result_" not in vars(self):
            return diagram
        title, details = self.description_.question.title, notebook_tables(self)
        return display.notebook_html(self.result_, title=title, details=details, foreign=diagram)

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in vars(self)

    def _forget(self) -> None:
        """Drop an earlier fit, so that a failed one cannot leave its numbers behind."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def _record(
        self,
        sample: Sample,
        nuisances: Sequence[Nuisance],
        repeats: Sequence[Predictions],
        solutions: Sequence[Solution],
        held: Sequence[reuse.Supplied],
    ) -> None:
        supplied = held[0] if held else reuse.Supplied()
        calibrate = getattr(self, "calibrate", None)
        self.losses_against_constant_ = quality.warn_of_poor_predictions(
            nuisances, sample, repeats[0], supplied.foreign, supplied.stale, calibrate
        )
        dependent = solutions[0].dependent
        estimates = [each.estimate for each in solutions]
        result = self.result_ = mean_over_repeats(estimates, "result_" in dependent)
        self.estimate_, self.labels_ = result.value, result.labels
        self.influence_ = result.influence
        with np.errstate(invalid="ignore", over="ignore"):
            self.stderr_ = result.stderr
        result_checks.check_result(type(self).__name__, result, self.stderr_)
        result_checks.warn_of_few_clusters(type(self).__name__, result)
        result_checks.warn_if_out_of_range(self, result)
        self.pvalue_ = result.pvalue()
        self.plug_in_ = mean_over_repeats(
            [each.estimate.value if each.plug_in is None else each.plug_in for each in solutions]
        )
        for name in solutions[0].extras:
            extras = [each.extras[name] for each in solutions]
            setattr(self, name, mean_over_repeats(extras, name in dependent))
        self.predictions_ = reuse.to_frame(repeats, nuisances, sample, supplied)
        measured = scoring.measure(nuisances, sample, repeats)
        self.losses_ = {name: each.loss for name, each in measured.items()}
        result_checks.warn_if_determined(sample, nuisances, self.losses_, result)
        self._own_score = float(sum(each.score for each in measured.values()))
        self.models_ = {
            name: [model and model.learner for model in models]
            for name, models in self._models.items()
        }
        self._schema, self._sample_ratios = sample.schema, split.sample_ratios(sample)
        self.n_features_in_ = sample.schema.width
        if sample.schema.names and all(isinstance(name, str) for name in sample.schema.names):
            self.feature_names_in_ = np.array(sample.schema.names, dtype=object)
        names, covariates = sample.schema.names or [], set(sample.schema.covariates)
        self.named_columns_ = [name for j, name in enumerate(names) if j not in covariates]
        treatment = sample.get("treatment")
        self.reference_ = None
        if treatment and treatment.levels and len(sample.variables["treatment"]) == 1:
            self.reference_ = treatment.levels[treatment.reference]
        self.description_ = describe(self, sample, nuisances, list(supplied))


def mean_over_repeats(values: Sequence[Any], dependent: bool = False) -> Any:
    first = values[0]
    if isinstance(first, Estimate):
        return first if len(values) == 1 else average(values, dependent)
    if isinstance(first, pd.DataFrame):
        floats = first.select_dtypes("float").columns if len(values) > 1 else []
        means = {name: np.mean([each[name] for each in values], axis=0) for name in floats}
        return first.assign(**means) if means else first
    mean = np.mean(values, axis=0)
    return mean if mean.ndim else float(mean)
