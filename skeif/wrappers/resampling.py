"""The bootstrap: refit an estimand on resampled rows or clusters."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skeif import tables
from skeif.base import BaseEstimand, CrossFitEstimand, parameters
from skeif.crossfit.workers import Workers
from skeif.data import collection
from skeif.data.large import refuse_dask
from skeif.data.taking import Inputs
from skeif.design.replicates import Replicates
from skeif.design.resamples import Resampler
from skeif.exceptions import silenced, warn
from skeif.inference.intervals import check_alpha, critical_value
from skeif.utils.arrays import Array, Positions

MOST_FAILURES = 0.1


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """The estimates of the resamples.

    Attributes
    ----------
    estimates : array of shape (n_resamples,) or (n_resamples, k)
    labels : list or None
        The names of a vector's entries.
    """

    estimates: Array
    labels: list[Hashable] | None

    @property
    def stderr(self) -> Any:
        """The standard deviation of the estimates."""
        return self.estimates.std(axis=0, ddof=1)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The percentile interval, of shape (2,) or (k, 2)."""
        check_alpha(alpha)
        return np.quantile(self.estimates, [alpha / 2, 1 - alpha / 2], axis=0).T


@dataclass(frozen=True, eq=False)
class ReplicateResult(BootstrapResult):
    """The estimates under a survey's replicate weights, which are no draws to take quantiles of."""

    _centre: Any
    _stderr: Any
    _degrees: int

    @property
    def stderr(self) -> Any:
        """The root of the scaled sum of squares around the full sample's estimate."""
        return self._stderr

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Student's interval around the full sample's estimate, of shape (2,) or (k, 2)."""
        width = critical_value(alpha, self._degrees) * self._stderr
        return np.array([self._centre - width, self._centre + width]).T


def bootstrap(
    estimand: BaseEstimand,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Any = None,
    **roles: Any,
) -> BootstrapResult:
    """Refit clones of `estimand` on rows, or whole units or clusters, drawn with replacement.

    Copies of a row stay in one fold: on both sides of a split they would leak. With `fixed_effects`
    the number of copies becomes a weight, so that they do not enlarge their group. A resample that
    cannot be fitted, as when it lacks an arm, is left out with a warning; more than one in ten
    is an error.

    With `strata` or `population_size` it is Rao and Wu's rescaled bootstrap, and with two-way
    clusters the pigeonhole bootstrap, which errs on the wide side. With `replicate_weights` it refits
    once for each replicate, whatever `n_resamples`, and the interval is Student's.

    Parameters
    ----------
    estimand : estimand
        It is not changed, and need not be fitted.
    X, y, **roles
        As for its `fit`: the treatment, `sample_weight`, `clusters` and so on.
    n_resamples : int, default 200
    n_jobs : int, default None
        Resamples fitted in parallel, as in joblib. Results do not depend on it.
    random_state : int, RandomState, Generator or None, default None
        Seeds the resampling, and the estimand if it has no seed of its own.

    Returns
    -------
    BootstrapResult
        With `estimates`, `stderr` and `conf_int(alpha)`.
    """
    if isinstance(getattr(estimand, "estimand", None), BaseEstimand):
        raise TypeError(
            f"The bootstrap takes a plain estimand, not a {type(estimand).__name__}. Use that one's "
            "own conf_int."
        )
    check_estimand(estimand)
    refuse_dask(X, "bootstrap", "each resample is a new table", ", or use the fit's own conf_int")
    parameters.check_count("n_resamples", n_resamples, least=2)
    parameters.check_n_jobs(n_jobs)
    if roles.get("predictions") is not None:
        raise ValueError("The bootstrap refits every nuisance, so leave out predictions=.")
    seed = parameters.draw_seed(random_state)
    original = _Original(estimand, X, {"y": y, **roles}, seed)
    replicates = original.scheme if isinstance(original.scheme, Replicates) else None
    n_resamples = len(replicates.scales) if replicates else n_resamples
    seeds = np.random.SeedSequence(seed).spawn(n_resamples)
    verbose = getattr(estimand, "verbose", "auto")
    with Workers(original, n_jobs=n_jobs, verbose=verbose, total=n_resamples) as workers:
        workers.limit_threads(original.estimand)
        outcomes = list(workers.map(_Original.refit, seeds))
    errors = [each for each in outcomes if isinstance(each, str)]
    if errors:
        found = f"{len(errors)} of {n_resamples} resamples could not be fitted"
        if replicates or len(errors) > MOST_FAILURES * n_resamples:
            raise ValueError(f"{found}, too many for a bootstrap. The first failed so: {errors[0]}")
        warn(f"{found} and are left out. The first failed so: {errors[0]}")
    estimates = np.array([each for each in outcomes if not isinstance(each, str)])
    if replicates is None:
        return BootstrapResult(estimates, original.labels)
    centre = original.estimate
    stderr = np.sqrt(replicates.variances(replicates.scaled(estimates - centre)))
    stderr = stderr.reshape(np.shape(centre))[()]
    return ReplicateResult(estimates, original.labels, centre, stderr, replicates.degrees(None))


def check_estimand(estimand: Any) -> None:
    if not isinstance(estimand, BaseEstimand):
        raise TypeError(
            f"estimand must be an instance such as AverageTreatmentEffect(), got {estimand!r}. "
            "Put any preprocessing inside its learners."
        )


class _Original:
    """The data to resample. One fit of it checks it, warns once, and fixes what resamples share."""

    def __init__(self, estimand: Any, X: Any, arguments: Mapping[str, Any], seed: int) -> None:
        self.estimand, pilot = clone(estimand), clone(estimand)
        if isinstance(pilot, CrossFitEstimand):
            self.estimand.set_params(keep_models=False, verbose=False, n_jobs=1)
            pilot.set_params(keep_models=False, verbose=False)
            if pilot.random_state is None:
                pilot.set_params(random_state=seed)
        pilot.fit(X, **arguments)
        self.estimand.set_params(**pilot.fixed_parameters())
        arguments = pilot._as_columns(arguments)
        inputs = Inputs(X)
        inputs.column("y", arguments["y"])
        self.arguments = {
            name: _prepared(inputs, name, value)
            for name, value in arguments.items()
            if name not in collection.SURVEY
        }
        self.table, self.labels, self.estimate = inputs.table, pilot.labels_, pilot.estimate_
        self.named_clusters = inputs.is_name(arguments.get("clusters"))
        self.scheme = pilot.result_._design.scheme
        self.unit_of = None  # in a long table, each row's position in `units_`
        if arguments.get("unit") is not None:
            self.unit_of = pilot.units_.get_indexer(inputs.column("unit", arguments["unit"]))
        self.reweights = self.scheme is not None or arguments.get("fixed_effects") is not None
        if self.reweights:
            self._take_out_design(pilot, inputs, arguments)
        elif self.unit_of is not None:
            # Each copy of a unit gets a new identifier, so the old column must go.
            self.table = _without(self.table, inputs.positions.get("unit", ()))
            if inputs.positions.get("unit") and self.named_clusters:
                self.named_clusters = arguments["clusters"] != arguments["unit"]
        self.resampler = Resampler(pilot._fold_design, self.unit_of)
        own_folds = not isinstance(getattr(self.estimand, "cv", 1), Integral)
        if isinstance(self.scheme, Replicates) and isinstance(pilot, CrossFitEstimand):
            if (self.scheme.weights < 0).any():
                raise ValueError(
                    "Some replicate_weights are negative, and no learner can be fitted with those. "
                    "Use the fit's own conf_int, which fits nothing again."
                )
            # A jackknife would magnify the noise of new folds and seeds many times.
            own_folds = pilot._partitions[0].size > 1
            self.estimand.set_params(random_state=pilot._seed)
        self.partitions = pilot._partitions if own_folds else []

    def _take_out_design(self, pilot: Any, inputs: Inputs, arguments: Mapping[str, Any]) -> None:
        """Hold as arrays the arguments that a reweighted resample replaces, and drop their columns."""
        weights, replaced = np.ones(inputs.count or 0), {"sample_weight"}
        if arguments.get("sample_weight") is not None:
            weights = inputs.column("sample_weight", arguments["sample_weight"])
        self.arguments["sample_weight"] = np.asarray(weights, dtype=float)
        if collection.is_survey(arguments):
            # It stays a survey, but of one stratum: a resample may hold just one unit of each.
            clusters, replaced = pilot.result_._design.clusters, set(collection.ARGUMENTS)
            clusters = None if clusters is None else self._by_row(clusters)
            self.arguments |= {"clusters": clusters, "population_size": np.inf}
        gone: set[int] = set()
        kept: set[int] = set()
        for name, value in pilot._schema.named.items():
            inputs.columns(name, value)
            (gone if name in replaced else kept).update(inputs.positions[name])
        self.table = _renumbered(_without(self.table, gone - kept))

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return values if self.unit_of is None else values[self.unit_of]

    def refit(self, seed: np.random.SeedSequence, count: Callable[[int], Any]) -> Any:
        """One resample's estimate, or the text of the error that stopped it."""
        rng = np.random.default_rng(seed)
        units = self.resampler.draw(rng)
        factors = self.scheme and self._by_row(self.scheme.factors(seed.spawn_key[-1], rng))
        estimand = clone(self.estimand)
        if getattr(estimand, "random_state", 0) is None:
            estimand.set_params(random_state=parameters.draw_seed(rng))
        splits = [pair for partition in self.partitions for pair in partition.pairs()]
        if not self.reweights:
            table, arguments, splits = self._copied(units, splits)
        else:  # the original rows, each weighted by how often its unit was drawn
            factors = self.resampler.counts(units) if factors is None else factors
            weights = self.arguments["sample_weight"] * factors
            table, arguments = self.table, {**self.arguments, "sample_weight": weights}
        if self.partitions:
            estimand.set_params(cv=splits, n_repeats=1)
        try:
            with silenced():
                estimand.fit(table, **arguments)
        except ValueError as error:
            return str(error)
        finally:
            count(1)
        if estimand.labels_ != self.labels:
            return f"it gave the labels {estimand.labels_}, not {self.labels}."
        return estimand.estimate_

    def _copied(self, units: Positions, splits: list[Any]) -> tuple[tables.Table, Any, list[Any]]:
        """The table and the arguments in the drawn units' rows. The user's `splits` go with them."""
        rows, sizes = self.resampler.rows(units), self.resampler.sizes[units]
        arguments, origins = _take(self.arguments, rows), rows
        if self.unit_of is not None:
            width = self.unit_of.max() + 1
            arguments["unit"] = np.repeat(np.arange(len(units)), sizes) * width + self.unit_of[rows]
            origins = np.unique(arguments["unit"]) % width
        if not self.named_clusters:
            # As clusters, the copies of a unit share a fold here and in the learners' own splits.
            arguments["clusters"] = np.repeat(units, sizes)
        table = None if self.table is None else _renumbered(tables.take_rows(self.table, rows))
        carried = [[np.flatnonzero(np.isin(origins, side)) for side in pair] for pair in splits]
        return table, arguments, [pair for pair in carried if len(pair[1])]


def _renumbered(table: tables.Table) -> tables.Table:
    return table.reset_index(drop=True) if isinstance(table, pd.DataFrame) else table


def _without(table: tables.Table, positions: Collection[int]) -> tables.Table:
    if not positions:
        return table
    return tables.take_columns(table, [j for j in range(table.shape[1]) if j not in positions])


def _prepared(inputs: Inputs, name: str, value: Any) -> Any:
    """An argument as a frame to resample, unless it is a column's name or one number."""
    if isinstance(value, Mapping):
        return {key: _prepared(inputs, name, each) for key, each in value.items()}
    if value is None or inputs.is_name(value) or getattr(value, "ndim", None) == 0:
        return value
    columns = [column.reset_index(drop=True) for column in inputs.columns(name, value)]
    if len(columns) == 1:
        return columns[0]
    frame = pd.concat(columns, axis=1)
    return frame if columns[0].name is not None else frame.add_prefix(f"{name}_")


def _take(value: Any, rows: Positions) -> Any:
    if isinstance(value, Mapping):
        return {key: _take(each, rows) for key, each in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.take(rows).reset_index(drop=True)
    return value
