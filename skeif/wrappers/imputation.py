"""Multiple imputation: fill the covariates' gaps several times, fit each table, and pool."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skeif.adapters.estimators import parts
from skeif.base import CrossFitEstimand, parameters
from skeif.crossfit.workers import Workers
from skeif.data.large import refuse_dask
from skeif.design.resamples import random_weights
from skeif.exceptions import recorded, silenced, warn
from skeif.inference.column import Column
from skeif.inference.display import listed, share_text
from skeif.learners.imputer.chain import draw_donors
from skeif.learners.imputer.transformer import draw_with
from skeif.wrappers.base import Wrapper
from skeif.wrappers.combining import pool
from skeif.wrappers.gap_table import GapTable
from skeif.wrappers.resampling import check_estimand

Filled = dict[Any, pd.Series]
MUST_DRAW = (
    "so the interval would treat its guesses as data. Use imputer=None, or one that draws at "
    "random, such as IterativeImputer(sample_posterior=True)."
)


class MultipleImputation(Wrapper):
    """Any estimand, on a table whose covariates have gaps.

    It draws the gaps from all the columns, the outcome and the roles included, fits the estimand to
    each table, and pools the fits as `combine_imputations` does. That is valid if the values are
    missing at random: whether a cell is blank may depend on the cells that are seen, but not on its
    own value. The outcome and the treatment are never filled in.

    Parameters
    ----------
    estimand : estimand
        It is not changed.
    imputer : scikit-learn transformer, default None
        None is skeif's chained equations, which fill each gap with a value that another row has.
        Any other must draw at random, as `IterativeImputer(sample_posterior=True)` does. It gets a
        frame of numbers, with labels as indicators, and a new seed for each imputation.
    n_imputations : int, default 20
    n_jobs : int, default None
        Imputations fitted in parallel, as in joblib. Results do not depend on it.
    random_state : int, RandomState, Generator or None, default None
        Seeds the draws, and the estimand if it has no seed of its own.

    Attributes
    ----------
    estimate_, stderr_, pvalue_ : float, or array of shape (k,)
    labels_ : list or None
    result_ : Estimate
        The pooled estimate, for arithmetic among its entries.
    missing_information_ : float, or array of shape (k,)
        The share of the information that the gaps cost.
    estimators_ : list
        The fit of each table, for diagnostics and further results. With no gaps there is one.
    imputed_ : dict
        For each column with gaps, a frame of what was drawn: a row per gap, a column per imputation.
    warnings_ : list of SkeifWarning
        One of each kind that the fits gave.
    """

    def __init__(
        self,
        estimand: Any,
        imputer: Any = None,
        *,
        n_imputations: int = 20,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimand = estimand
        self.imputer = imputer
        self.n_imputations = n_imputations
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, treatment: Any = None, **roles: Any) -> Self:
        """Impute, fit and pool. The arguments are those of the estimand's `fit`, as arrays or names."""
        self._forget()
        self._check_parameters()
        refuse_dask(X, "MultipleImputation", "each imputation is a new table")
        given = self._routed({"treatment": treatment, **roles})
        if "predictions" in given:
            raise ValueError(
                "Each imputed table needs its own nuisances, so leave out predictions=."
            )
        with recorded() as found:
            self._fit(X, {"y": y, **given})
        self.warnings_ = found
        return self

    def _check_parameters(self) -> None:
        check_estimand(self.estimand)
        parameters.check_count("n_imputations", self.n_imputations, least=2)
        parameters.check_n_jobs(self.n_jobs)
        parameters.check_learner("imputer", self.imputer)
        if self.imputer is not None and not hasattr(self.imputer, "fit_transform"):
            raise TypeError(f"imputer must be a transformer, or None; got {self.imputer!r}.")
        for part in () if self.imputer is None else parts(self.imputer):
            if not getattr(part, "sample_posterior", True):
                raise ValueError(f"imputer has sample_posterior=False, {MUST_DRAW}")

    def _fit(self, X: Any, arguments: Mapping[str, Any]) -> None:
        seed, estimand = parameters.draw_seed(self.random_state), clone(self.estimand)
        # With the same folds in every table, the estimates differ by the gaps alone.
        if getattr(estimand, "random_state", 0) is None:
            estimand.set_params(random_state=seed)
        table = GapTable(clone(estimand), X, arguments)
        if table.gaps:
            fits, filled = self._fit_each(_Job(estimand, table, arguments, self.imputer), seed)
            pooled = pool(fits)
            result, lost = pooled, pooled.missing_information
        else:
            with silenced():
                fits, filled = [estimand.fit(table.with_donors({}), **arguments)], [{}]
            result = fits[0].result_
            lost = 0.0 * result.stderr
        _warn_once_of_each([each.warnings_ for each in fits])
        self.result_, self.missing_information_, self.estimators_ = result, lost, fits
        self.estimate_, self.stderr_, self.labels_ = result.value, result.stderr, result.labels
        self.pvalue_ = result.pvalue()
        self.imputed_ = {
            name: pd.concat([each[name] for each in filled], axis=1, ignore_index=True)
            for name in filled[0]
        }
        self._shares = table.shares
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(fits[0], name):
                setattr(self, name, getattr(fits[0], name))

    def _fit_each(self, job: "_Job", seed: int) -> tuple[list[Any], list[Filled]]:
        first, *others = np.random.SeedSequence(seed).spawn(self.n_imputations)
        verbose = getattr(job.estimand, "verbose", "auto")
        if isinstance(job.estimand, CrossFitEstimand):
            job.estimand.set_params(verbose=False)
        # The first fit chooses what all must share, such as a curve's grid.
        done = [job.fit_one(first, lambda _: None)]
        job.estimand.set_params(**done[0][0].fixed_parameters())
        with Workers(job, n_jobs=self.n_jobs, verbose=verbose, total=len(others)) as workers:
            workers.limit_threads(job.estimand)
            for fit, filled in workers.map(_Job.fit_one, others):
                if self.imputer is not None and len(done) == 1:
                    _refuse_same_draws(done[0][1], filled, job.table)
                done.append((fit, filled))
        return [fit for fit, _ in done], [filled for _, filled in done]

    def _paper_column(self) -> Column:
        check_is_fitted(self)
        column: Column = self.estimators_[0]._paper_column()
        return column.pooled(self.result_)

    def summary(
        self, alpha: float = 0.05, *, joint: bool = False, fdr: bool = False
    ) -> pd.DataFrame:
        """The estimand's summary, with the pooled numbers and the columns that were imputed."""
        check_is_fitted(self)
        summary, single = (
            self.result_.summary(alpha, joint=joint, fdr=fdr),
            self.estimators_[0].summary(),
        )
        heading = dict(self.estimators_[0].description_.facts)
        shares = sorted(self._shares.items(), key=lambda each: -each[1])
        imputed = listed([f"{name} {share_text(share)}" for name, share in shares], 10)
        heading["imputed"] = imputed or "nothing, since no covariate has gaps"
        heading |= summary.attrs["heading"]
        if self.warnings_:
            heading["warnings"] = f"{len(self.warnings_)}, listed in warnings_"
        summary.index, summary.attrs = single.index, {**single.attrs, "heading": heading}
        return summary


@dataclass(eq=False)
class _Job:
    """What every imputation needs."""

    estimand: Any
    table: GapTable
    arguments: Mapping[str, Any]
    imputer: Any

    def fit_one(
        self, seed: np.random.SeedSequence, count: Callable[[int], Any]
    ) -> tuple[Any, Filled]:
        """The fit of one imputed table, and the cells that were drawn for it."""
        rng, table = np.random.default_rng(seed), self.table
        if self.imputer is None:
            weights = random_weights(table.design, rng)
            X = table.with_donors(draw_donors(table.columns, table.groupings, weights, rng))
        else:
            X = table.with_values(draw_with(self.imputer, table.columns, table.groupings, rng))
        with silenced():
            fit = clone(self.estimand).fit(X, **self.arguments)
        count(1)
        return fit, table.filled_cells(X)


def _refuse_same_draws(first: Filled, second: Filled, table: GapTable) -> None:
    if table.draws_must_differ and all(first[name].equals(second[name]) for name in first):
        raise ValueError(f"imputer filled the gaps with the same values twice, {MUST_DRAW}")


def _warn_once_of_each(by_fit: Sequence[Sequence[Warning]]) -> None:
    """Warnings that differ only in their numbers are one. Each says how many fits gave it."""
    kinds: dict[str, dict[int, Warning]] = {}
    for number, found in enumerate(by_fit):
        for each in found:
            kinds.setdefault(re.sub(r"-?\d[\d.,]*", "", str(each)), {}).setdefault(number, each)
    for given in kinds.values():
        first, some = next(iter(given.values())), len(given) < len(by_fit)
        count = f" This was found in {len(given)} of the {len(by_fit)} imputations." * some
        warn(f"{first}{count}", type(first))
