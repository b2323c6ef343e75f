"""One estimand for many outcomes of one table, as one joint result."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skeif import tables
from skeif.base import parameters
from skeif.base.long_tables import LongTableEstimand
from skeif.checks.copies import CopyError
from skeif.data.large import refuse_dask
from skeif.data.taking import Inputs
from skeif.exceptions import recorded, silenced, warn
from skeif.inference import Estimate
from skeif.inference.column import Column
from skeif.inference.display import label_text, listed
from skeif.inference.estimate import of_rows
from skeif.utils.sharing import Shared
from skeif.wrappers.base import Wrapper
from skeif.wrappers.metrics import Metric, take_metrics
from skeif.wrappers.resampling import check_estimand


class MultiOutcome(Wrapper):
    """Any estimand of a flat table, for several outcomes at once.

    Each outcome gets the numbers of its own fit, with all the outcomes left out of the covariates.
    Together they are one result, so a band or a test can cover them all. The roles are read once,
    and the folds, the propensity and the factorisations of `LeastSquares` are shared.

    An outcome that has gaps, does not vary or is refused by the estimand is left out, with a
    warning that names it.

    Parameters
    ----------
    estimand : estimand
        It is not changed. If it has no `random_state`, one seed is drawn for all the outcomes.

    Attributes
    ----------
    estimate_, stderr_, pvalue_ : array of shape (k,)
    labels_ : list
        The outcomes' labels, or `(outcome, label)` where the estimand gives a vector.
    result_ : Estimate
        All the entries, for arithmetic. `result_["revenue"]` selects those of one outcome.
    influence_ : array of shape (n, k)
    outcomes_ : list
        The labels of the outcomes that were estimated.
    estimators_ : dict
        Each of those outcomes' own fit, for diagnostics and further results.
    skipped_ : dict
        Why each of the other outcomes was left out.
    reference_ : level or None
        The level of a discrete treatment that the others are compared with.
    warnings_ : list of SkeifWarning
        One that only some of the fits gave begins with the names of their outcomes.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from skeif import AverageTreatmentEffect, MultiOutcome
    >>> rng = np.random.default_rng(0)
    >>> users = pd.DataFrame({"arm": rng.integers(2, size=4000)})
    >>> users["views"] = 1 + rng.poisson(4 + users["arm"])
    >>> users["clicks"] = rng.binomial(users["views"], 0.2)
    >>> metrics = {"views": "views", "ctr": ("clicks", "views")}
    >>> readout = MultiOutcome(AverageTreatmentEffect(contrast="lift", random_state=0))
    >>> readout = readout.fit(users, metrics, treatment="arm", propensity=0.5)
    >>> readout.labels_, (readout.pvalue_ < 0.01).tolist()
    (['views', 'ctr'], [True, False])
    """

    def __init__(self, estimand: Any) -> None:
        self.estimand = estimand

    def fit(self, X: Any, y: Any, treatment: Any = None, **roles: Any) -> Self:
        """Estimate the quantity for each outcome.

        Parameters
        ----------
        X : array, sparse matrix, data frame or None
            The covariates, with any columns that the other arguments name.
        y : list of column names, table or mapping
            The outcomes. A mapping goes from a label to a name or an array. For the average effect
            and the arms' means a value may be a tuple `(numerator, denominator)`: a ratio metric.
        treatment, **roles
            As in the estimand's `fit`, with the weights, the clusters and a survey's design.

        Returns
        -------
        self
        """
        self._forget()
        check_estimand(self.estimand)
        if isinstance(self.estimand, LongTableEstimand):
            raise TypeError(
                f"MultiOutcome is for a flat table, and {type(self.estimand).__name__} reads a long "
                "one. Fit it to each outcome, and gather the results with Estimate.stack."
            )
        refuse_dask(X, "MultiOutcome", "it holds every outcome's influence values at once")
        given = self._routed({"treatment": treatment, **roles})
        if "predictions" in given:
            raise ValueError("Each outcome needs its own nuisances, so leave out predictions=.")
        if "denominator" in given:
            raise ValueError(
                "Give each ratio metric its own denominator in y, as in "
                "{'ctr': ('clicks', 'views')}, and leave out denominator=."
            )
        with recorded() as found:
            self._fit(X, y, given)
        self.warnings_ = found
        return self

    def _fit(self, X: Any, y: Any, arguments: Mapping[str, Any]) -> None:
        estimand = clone(self.estimand)
        estimand.check_parameters()
        if hasattr(estimand, "random_state"):
            estimand.set_params(random_state=parameters.draw_seed(estimand.random_state))
        table, metrics = take_metrics(X, y, arguments, estimand.declared_roles())
        fits, refused, shared = {}, {}, Shared()
        for label, metric in metrics.items():
            try:
                fits[label] = _fit_one(clone(estimand), table, metric, arguments, shared)
            except CopyError as error:  # the other outcomes would be adjusted for that column too
                raise ValueError(_about([label], str(error))) from None
            except ValueError as error:
                refused[label] = error.with_traceback(None)  # which would hold the fit's arrays
        shared.close()
        skipped = {label: str(error) for label, error in refused.items()}
        if not fits:
            if len(set(skipped.values())) == 1:
                raise next(iter(refused.values()))
            raise ValueError(f"No outcome could be estimated. {_reasons(skipped)}")
        if skipped:
            warn(f"Left out {len(skipped)} of the {len(metrics)} outcomes. {_reasons(skipped)}")
        _pass_on_warnings(fits)

        self.result_ = _joint({label: fit.result_ for label, fit in fits.items()})
        self.estimate_, self.labels_ = self.result_.value, self.result_.labels
        self.stderr_ = np.hstack([fit.stderr_ for fit in fits.values()])
        self.pvalue_ = np.hstack([fit.pvalue_ for fit in fits.values()])
        self.influence_ = self.result_.influence
        self.estimators_, self.outcomes_, self.skipped_ = fits, list(fits), skipped
        self.reference_ = fits[self.outcomes_[0]].reference_
        whole, kept = Inputs(X), set(tables.column_names(table) or ())
        for fit in fits.values():  # so that no diagnostic takes an outcome for a covariate
            fit.named_columns_ += [name for name in whole.names or () if name not in kept]
        self.n_features_in_ = 0 if whole.table is None else whole.table.shape[1]
        if whole.names and all(isinstance(name, str) for name in whole.names):
            self.feature_names_in_ = np.array(whole.names, dtype=object)

    def _paper_column(self) -> Column:
        check_is_fitted(self)
        columns = {label: fit._paper_column() for label, fit in self.estimators_.items()}
        return Column.stacked(self.result_, columns)

    def summary(self, alpha: float = 0.05, *, joint: bool = False, **options: Any) -> pd.DataFrame:
        """One row per label, below the lines that hold for all the outcomes.

        `joint=True` gives the band that covers all rows at once, and p-values adjusted to match.
        The other options are those of `Estimate.summary`.
        """
        check_is_fitted(self)
        summary = self.result_.summary(alpha, joint=joint, **options)
        first, *others = (fit.description_ for fit in self.estimators_.values())
        heading = {"outcomes": listed([label_text(each) for each in self.outcomes_], 10)}
        for name, text in first.facts.items():
            if name != "outcome" and all(each.facts.get(name) == text for each in others):
                heading[name] = text
        if "contrast" in first.facts and "contrast" in first.parameters:
            heading.setdefault("contrast", first.parameters["contrast"].replace("_", " "))
        events = (each.settings.get("event") for each in (first, *others))
        if "event" not in heading and (named := list(filter(None, events))):
            heading["events"] = listed(named, 10)
        if self.skipped_:
            heading["left out"] = listed([label_text(each) for each in self.skipped_], 10)
        heading |= summary.attrs["heading"]
        if self.warnings_:
            heading["warnings"] = f"{len(self.warnings_)}, listed in warnings_"
        further = first.question.label_parts if self.labels_ != self.outcomes_ else ()
        summary.index.name = ", ".join(["outcome", *filter(None, further)])
        summary.attrs = {"title": first.question.title, "heading": heading}
        return summary


def _fit_one(fit: Any, X: Any, metric: Metric, arguments: Mapping[str, Any], shared: Shared) -> Any:
    if _is_constant(metric):
        raise ValueError("It does not vary, so there is nothing to estimate.")
    fit._shared = shared
    try:
        with silenced():
            return fit.fit(X, **metric, **arguments)
    finally:
        del fit._shared


def _is_constant(metric: Metric) -> bool:
    """One order per visit varies with the visits. No order per visit does not."""
    y = metric["y"]
    if y.head(1000).nunique() > 1 or y.nunique() != 1:
        return False
    return "denominator" not in metric or y.dropna().iloc[0] == 0


def _joint(results: Mapping[Hashable, Estimate]) -> Estimate:
    # The rows are known to be the same, even if no column but the outcomes could show it.
    identity, entries = next(iter(results.values()))._design.identity, {}
    for outcome, result in results.items():
        result = of_rows(result, identity)
        if result.labels is None:
            entries[outcome] = result
        else:
            entries |= {(outcome, label): result[label] for label in result.labels}
    return Estimate.stack(entries)


def _by_text(texts: Mapping[Hashable, Any]) -> dict[Any, list[Hashable]]:
    outcomes: dict[Any, list[Hashable]] = {}
    for label, own in texts.items():
        for text in own:
            outcomes.setdefault(text, []).append(label)
    return outcomes


def _about(labels: list[Hashable], text: str) -> str:
    return f"For {', '.join(map(repr, labels))}: {text}"


def _reasons(skipped: Mapping[Hashable, str]) -> str:
    alike = _by_text({label: [reason] for label, reason in skipped.items()})
    return " ".join(_about(labels, reason) for reason, labels in alike.items())


def _pass_on_warnings(fits: Mapping[Hashable, Any]) -> None:
    found = {label: [(str(w), type(w)) for w in fit.warnings_] for label, fit in fits.items()}
    for (text, kind), labels in _by_text(found).items():
        warn(text if len(labels) == len(fits) else _about(labels, text), kind)
