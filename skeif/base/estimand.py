"""The road that every estimand travels: table, sample, folds, predictions, formula, estimate."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skeif import learners
from skeif.adapters.cloning import NamedByState, clone_learner, clones_plainly
from skeif.base import large, parameters, protocol
from skeif.base.results import Results, Solution
from skeif.base.words import Words, unknown_question
from skeif.checks.adjustment import check_adjustment
from skeif.checks.sample import check_roles, check_sample, warn_of_gaps
from skeif.checks.training import warn_before_fitting
from skeif.crossfit import Nuisance, Predictions, reuse, scoring
from skeif.crossfit.engine import chains, cross_fit
from skeif.crossfit.fitted import Model
from skeif.crossfit.out_of_fold import OutOfFold, fold_behind, store_folds
from skeif.crossfit.plan import Models, Plan
from skeif.crossfit.scoring import TrainingRows
from skeif.crossfit.sharing import Fits, fit_sharing
from skeif.data import Role, Sample, Variable, collection
from skeif.data.column_types import restore_types, types_of
from skeif.data.reading import read_sample, refuse_absent
from skeif.design.folds import Partition, make_partitions
from skeif.exceptions import recorded, warn
from skeif.inference.description import Question
from skeif.learners.tuning import TunesDefaults, or_default
from skeif.utils.arrays import Positions, two_values
from skeif.utils.sharing import UNSHARED

METHODS = ("one_step", "estimating_equation", "tmle")
REWARDS_MEMORY = "with cv=1 the learners saw all rows, so the score rewards one that memorises them"


@dataclass_transform(eq_default=False)
class BaseEstimand(Results, NamedByState, TunesDefaults):
    """Base of every estimand. A subclass declares its `roles` and writes `solve`.

    Annotated class attributes become constructor parameters, as in a dataclass. To fit
    nuisances, subclass `CrossFitEstimand`.

    Attributes
    ----------
    estimate_, stderr_, pvalue_, plug_in_ : float, or array of shape (k,)
        The estimate, its standard error, the p-value against no effect (NaN for a level), and
        the estimate before debiasing, which has no valid interval.
    labels_ : list or None
        The names of a vector's entries.
    influence_ : array of shape (n,) or (n, k)
        Each row's influence, in input order, times the weights scaled to mean 1.
    result_ : Estimate
        The estimate with its influence, for arithmetic.
    reference_ : level or None
        The level of a discrete treatment that the others are compared with.
    named_columns_ : list
        The columns of X that were named as the outcome or another role, and so are no covariates.
    predictions_ : DataFrame
        Out-of-fold predictions, before calibration and clipping. Repeats add an outer level.
        They are NaN for the rows outside a survey's subpopulation.
    losses_ : dict
        Each nuisance's out-of-fold loss.
    losses_against_constant_ : dict
        For each nuisance that was judged, its loss and that of a constant on the same rows.
    description_ : Description
        What was estimated and how, as summaries, plots and reports say it.
    warnings_ : list of SkeifWarning
        The warnings that skeif gave during the fit, also those that a filter hid.
    folds_ : list of (train, test)
    models_ : dict
        Each nuisance's fitted learners, in the order of `folds_`.
    n_passes_, training_rows_ : int, DataFrame
        Only if X is on Dask: how often it was read, and how many rows each learner was trained on.
    """

    roles: ClassVar[Mapping[str, Role]] = {}
    # True if `solve` reads `predicted.fold`. The folds are then stored with `predictions_`.
    reads_folds: ClassVar[bool] = False
    # The learners whose default is a classifier, whatever the data.
    _classifiers: ClassVar[tuple[str, ...]] = ("propensity_model", "missingness_model")
    # In a long table, the role that says which rows were sampled together.
    _unit_role: ClassVar[str | None] = None
    # True if only the order of the outcome counts, so that it may be an ordered categorical.
    _ordinal_outcome: ClassVar[bool] = False
    # The entries that each subclass's docstring also gets under Attributes.
    _shared_attributes: ClassVar[str] = ""
    # What the fits of a `MultiOutcome` have in common. It is set only while one of them runs.
    _shared = UNSHARED

    def __init_subclass__(cls, **options: Any) -> None:
        protocol.prepare_class(cls, BaseEstimand)
        super().__init_subclass__(**options)

    # What a subclass supplies.

    def check_parameters(self) -> None:
        """Raise if a constructor parameter is wrong. Called before the data are read."""

    def declared_roles(self) -> Mapping[str, Role]:
        """The roles of this instance: `roles`, unless they depend on its parameters."""
        return self.roles

    def prepare(self, sample: Sample) -> Sample:
        """The sample as the other methods get it, if the estimand adds to what was read."""
        return sample

    def _check_prepared(self, sample: Sample) -> None:
        """Refuse or doubt the prepared sample. Only `fit` calls it, before anything is learned."""

    def nuisances(self, sample: Sample) -> Sequence[Nuisance]:
        """What must be learned, each after those that it needs."""
        return []

    def solve(self, sample: Sample, predicted: OutOfFold) -> Solution:
        """The formula: from out-of-fold predictions, by column name, to an estimate."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(sample, predicted).")

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:
        """Warn of what the fit shows, or add attributes. Called once, when the others are set."""

    def question(self, words: Words) -> Question:
        """What is estimated and what that assumes, for summaries, plots and reports."""
        return unknown_question(self, words)

    def read_back(self, sample: Sample) -> Mapping[str, str]:
        """How the roles were read, as lines of the summary. Each replaces a line of the same name."""
        return {}

    def fixed_parameters(self) -> dict[str, Any]:
        """Parameters that this fit chose from the data, and that a resample must keep."""
        return {}

    # The road.

    def fit(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
        population_size: Any = None,
        replicate_weights: Any = None,
        replicate_scale: Any = None,
        predictions: pd.DataFrame | None = None,
        **roles: Any,
    ) -> Self:
        """Estimate the quantity.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask frame or array, or None
            The covariates. They reach the learners as they came.
        y : array-like or column name
            The outcome.
        treatment : array-like or column name
            A named column leaves the covariates. So it is with the estimand's other roles.
        sample_weight : array-like or column name, optional
            Sampling weights. They reach the learners, the estimate and the standard error. Zero
            marks a row outside a subpopulation, whose roles may be missing.
        clusters : array-like or column name, or a list of two, optional
            Rows with the same value are dependent: they share a fold, and count as one unit.
            Two columns are two-way clusters.
        strata : array-like or column name, optional
            A survey's strata. Its sampling units are the clusters, or else the rows.
        population_size : array-like or column name, optional
            The number of sampling units that the row's stratum has in the population, for the
            finite-population correction. Without strata it may be one number.
        replicate_weights : matrix or list of column names, optional
            A survey's replicate weights, in place of its strata. Nothing is fitted again.
        replicate_scale : float, or one for each replicate
            What multiplies the replicates' squared deviations from the estimate.
        predictions : DataFrame, optional
            Shaped like `predictions_`. The nuisances that it holds are not fitted.
        denominator : array-like or column name, optional
            For a ratio metric, such as clicks per view, in the estimands that take one.
        fixed_effects : array-like, column name or list of names, optional
            Groups that each have a level of their own, for the estimands that take them.

        Returns
        -------
        self
        """
        self._forget()
        given = {"y": y, "treatment": treatment, "sample_weight": sample_weight, **roles}
        survey = strata, population_size, replicate_weights, replicate_scale
        given |= dict(zip(collection.SURVEY, survey, strict=True))
        with recorded() as found:
            self._fit(X, given, clusters, predictions)
        self.warnings_ = found
        return self

    def _fit(self, X: Any, given: Mapping[str, Any], clusters: Any, predictions: Any) -> None:
        read = self._read(X, {**given, "clusters": clusters, "predictions": predictions})
        read.schema.owner, self._weighted = type(self).__name__, read.sample_weight is not None
        if isinstance(predictions, pd.DataFrame):
            read.schema.supplied = frozenset(predictions.columns.get_level_values(-1))
        if (scheme := read.design.scheme) and read.X is not None and self._splits():
            read = replace(read, design=replace(read.design, scheme=scheme.for_cross_fitting()))
        sample = self.prepare(read)
        self._check_prepared(sample)
        nuisances = self._declare(sample)
        adjusts = any(each.features.covariates is not None for each in nuisances)
        self._check(read, adjusts)
        held = [] if predictions is None else reuse.from_frame(predictions, nuisances, sample)
        self._types = types_of(read.X if nuisances else None, len(read.schema.covariates))
        self._side_models: Models = {}  # those that only `score` reads
        try:
            repeats = self._predict(sample, nuisances, held)
            absorbs = "fixed_effects" in self.declared_roles()
            check_adjustment(sample, nuisances, self._partitions, repeats, self._models, absorbs)
            if not getattr(self, "keep_models", True):
                self._models, self._side_models = {}, {}
            if self._models:
                self._training_rows = TrainingRows.of(sample)
            for number, each in enumerate(repeats if held and self.reads_folds else ()):
                each.fold = fold_behind(
                    predictions, number, held[number % len(held)], nuisances, each.fold
                )
            # A division by zero shows as a result that is not finite, which is refused by name.
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                solutions = [self.solve(sample, predicted) for predicted in repeats]
            self._record(sample, nuisances, repeats, solutions, held)
            if self.reads_folds:
                store_folds(self.predictions_, repeats)
            self.conclude(sample, repeats)
            large.record(self, read)
        except BaseException:
            self._forget()
            raise

    def _splits(self) -> bool:
        cv = getattr(self, "cv", 1)
        return not (isinstance(cv, int | np.integer) and cv == 1)

    def _read(self, X: Any, arguments: Mapping[str, Any], new_rows: bool = False) -> Sample:
        self.check_parameters()
        roles = self.declared_roles()
        for name, value in arguments.items():
            common = name in ("y", "predictions", *collection.ARGUMENTS)
            if value is not None and not common and name not in roles:
                raise TypeError(
                    f"{name} was given, but {type(self).__name__} has no use for it. Leave it out, "
                    "or choose an estimand that has this role."
                )
        if "treatment" in roles:  # the role that `reference` is about
            reference = getattr(self, "reference", None)
            treatment = replace(roles["treatment"], reference=reference, may_be_outcome=True)
            roles = {**roles, "treatment": treatment}
        refuse_absent(arguments, roles)  # before a Dask table is read
        sample = read_sample(
            *large.opened(self, X, arguments),
            roles,
            missing=getattr(self, "missing", None),
            ordinal=self._ordinal_outcome,
            like=self._schema if new_rows else None,
            unit=self._unit_role,
            shared=self._shared,
        )
        if not new_rows:
            check_roles(sample, roles)
        return sample

    def _as_columns(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """The arguments of `fit` with one role each, so that a wrapper can take their rows."""
        return arguments

    def _check(self, read: Sample, adjusts: bool) -> None:
        check_sample(read, self.declared_roles(), adjusts=adjusts)
        warn_of_gaps(read)

    def _declare(self, sample: Sample) -> list[Nuisance]:
        nuisances = [with_default_learner(each) for each in self.nuisances(sample)]
        reuse.check_columns(nuisances)
        chains(nuisances)  # checks the names and the order
        return nuisances

    def _predict(
        self, sample: Sample, nuisances: Sequence[Nuisance], held: Sequence[Predictions]
    ) -> Sequence[OutOfFold]:
        if nuisances:
            raise TypeError(f"{type(self).__name__} has nuisances: subclass CrossFitEstimand.")
        self._partitions: Sequence[Partition] = []
        self._models: Models = {}
        self._fold_design = sample.design
        return [OutOfFold({}, np.zeros(len(sample), np.int8))]

    def score(
        self,
        X: Any,
        y: Any = None,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
        population_size: Any = None,
        replicate_weights: Any = None,
        replicate_scale: Any = None,
        **roles: Any,
    ) -> float:
        """Minus the sum of the logs of the nuisances' losses on these rows: higher is better.

        It judges the learners, an `effect_model` among them, and never looks at the estimate. A
        row that `fit` had is judged by the models that were trained without it. Roles that `fit`
        got as column names are read from `X` again. If a role cannot be found, the fit's own
        out-of-fold score is returned with a warning.
        """
        check_is_fitted(self)
        if not self.losses_ and not self._own_score:
            return 0.0
        given = {"y": y, "treatment": treatment, "sample_weight": sample_weight, **roles}
        given = self._score_roles(X, {name: v for name, v in given.items() if v is not None})
        if absent := [name for name in self._schema.levels if name not in given]:
            return self._score_of_fit(
                f"{' and '.join(absent)} did not reach score: give fit a column name, or turn on "
                "metadata routing"
            )
        no_models = "the fit kept no models: set keep_models=True, and pass no predictions="
        if not self._models:
            return self._score_of_fit(no_models)
        read = self._read(X, given, new_rows=True)
        covariates, doubts = restore_types(read.X, self._types)
        sample = self.prepare(replace(read, X=covariates))
        models, joint = self._models | self._side_models, self._joint_loss(sample)
        if joint is not None and any(each.name not in models for each in joint.nuisances):
            return self._score_of_fit(no_models)
        shares = self._training_rows.shares(sample, self._partitions)
        if shares is None:
            models |= {n: [each] * len(models[n]) for n, each in self._served(sample).items()}
        score = scoring.held_out_score(self._declare(sample), sample, models, shares, joint)
        for doubt in doubts:
            warn(doubt)
        if shares is not None and self._saw_all_rows():
            warn(f"These are training rows, and {REWARDS_MEMORY}. Score other rows, or raise cv.")
        return score

    def _score_roles(self, X: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that `score` reads: those that it is `given`, and those named in `fit`."""
        used = {*self._schema.levels, "sample_weight"}
        return {name: v for name, v in {**self._schema.named, **given}.items() if name in used}

    def _joint_loss(self, sample: Sample) -> scoring.JointLoss | None:
        """A further part of the score, for a learner that has no loss of its own."""
        return None

    def _served(self, sample: Sample) -> Mapping[str, Model]:
        """The models of all rows that `predict` uses. New rows judge these, and not the folds'."""
        return {}

    def _saw_all_rows(self) -> bool:
        return self._partitions[0].size == 1 and bool(self.description_.learners)

    def _score_of_fit(self, cause: str) -> float:
        caveat = f" But {REWARDS_MEMORY}." * self._saw_all_rows()
        warn(f"Returning the fit's own out-of-fold score, since {cause}.{caveat}")
        return self._own_score

    def _default_learner(self, name: str) -> Any:
        if name in self._classifiers:
            return learners.DefaultClassifier()
        if name == "riesz_model":
            return learners.RieszRegressor()
        return super()._default_learner(name)

    def __sklearn_clone__(self) -> Self:
        given, rest = self.get_params(deep=False), copy(self)
        awkward = {name: value for name, value in given.items() if not clones_plainly(value)}
        for name in awkward:
            setattr(rest, name, None)
        fresh = BaseEstimator.__sklearn_clone__(rest)
        for name, value in awkward.items():
            setattr(fresh, name, clone_learner(value))
        return fresh

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.input_tags.categorical = False
        return tags


class CrossFitEstimand(BaseEstimand):
    """Base of the estimands that fit nuisances. A subclass also writes `nuisances`."""

    _: KW_ONLY
    method: str = "one_step"
    cv: Any = 5
    n_repeats: int = 1
    keep_models: bool = True
    n_jobs: int | None = None
    random_state: Any = None
    verbose: bool | str = "auto"

    methods: ClassVar[tuple[str, ...]] = METHODS

    def check_parameters(self) -> None:
        parameters.check_choice("method", self.method, METHODS)
        if self.method not in self.methods:
            raise ValueError(
                f"method={self.method!r} has no meaning for {type(self).__name__}; its "
                f"documentation says why. Use one of {', '.join(map(repr, self.methods))}."
            )
        parameters.check_count("n_repeats", self.n_repeats)
        parameters.check_choice("keep_models", self.keep_models, (True, False))
        parameters.check_choice("verbose", self.verbose, ("auto", True, False, 0, 1))
        parameters.check_n_jobs(self.n_jobs)
        for name, value in self.get_params(deep=False).items():
            if name.endswith("_model"):
                parameters.check_learner(name, value)

    def fold_levels(self, sample: Sample) -> Variable | None:
        """The levels to spread evenly over the folds: a discrete treatment's, by default."""
        if "treatment" not in sample:
            return None
        treatment = sample["treatment"]
        if treatment.values.dtype.kind == "i":
            return treatment
        if values := two_values(treatment.values):
            codes = (treatment.values == values[1]).astype(np.int8)
            return Variable(treatment.name, codes, treatment.levels or values)
        return None

    def fold_groups(self, sample: Sample) -> Positions | None:
        """The rows that share a fold, and that the bootstrap draws together: a cluster's."""
        return sample.clusters

    def _split(self, sample: Sample, n_repeats: int) -> list[Partition]:
        self._seed = parameters.draw_seed(self.random_state)
        levels = self.fold_levels(sample)
        y = levels.values if levels else sample.y
        design, own_folds = sample.design, isinstance(self.cv, int | np.integer)
        inputs = [None if own_folds and not levels else y, design.clusters, design.weights]
        split = partial(
            make_partitions, self.cv, n_repeats, design, levels, self._seed, sample.X, y
        )
        return sample.shared.once("folds", [*inputs, design.stand_ins], split)

    def _predict(
        self, sample: Sample, nuisances: Sequence[Nuisance], held: Sequence[Predictions]
    ) -> Sequence[OutOfFold]:
        self._fold_design = sample.design.folded_by(self.fold_groups(sample))
        own_folds = isinstance(self.cv, int | np.integer)
        if own_folds and self._fold_design is not sample.design:
            sample = replace(sample, design=self._fold_design)
        if len(sample.design.ways) > 1 and any(each.sequential for each in nuisances):
            raise ValueError(
                f"{type(self).__name__} learns from earlier folds and judges on later ones, which "
                "has no valid interval with two-way clusters. Cluster in one way only."
            )
        adopts = self.n_repeats == 1 and own_folds and self.cv > 1
        self._partitions = self._split(sample, len(held) if held and adopts else self.n_repeats)
        if len(held) > 1 and len(held) != len(self._partitions):
            raise ValueError(
                f"predictions holds {len(held)} repeats, but cv and n_repeats make "
                f"{len(self._partitions)}. Make them agree, or pass one repeat: predictions[0]."
            )
        held = list(held or [{}])
        left = reuse.left_to_fit(nuisances, held[0])

        def fit(some: Sequence[Nuisance]) -> Fits:
            plan = Plan(some, sample, self._partitions, self._seed, self.keep_models)
            warn_before_fitting(plan.trainers.values())
            return cross_fit(plan, n_jobs=self.n_jobs, verbose=self.verbose)

        fresh, self._models = fit_sharing(fit, left, sample, self._partitions)
        merged = (each | dict(held[repeat % len(held)]) for repeat, each in enumerate(fresh))
        return _for_every_row(sample, nuisances, merged, self._partitions)

    def _fit_further(
        self,
        sample: Sample,
        nuisances: Sequence[Nuisance],
        partitions: Sequence[Partition],
        seed: int,
    ) -> tuple[list[OutOfFold], Models]:
        """Cross-fit more nuisances, once `_predict` has fitted the declared ones."""
        if self._fold_design is not sample.design:
            sample = replace(sample, design=self._fold_design)
        plan = Plan(nuisances, sample, partitions, seed, self.keep_models)
        fresh, models = cross_fit(plan, n_jobs=self.n_jobs, verbose=self.verbose)
        return _for_every_row(sample, nuisances, fresh, partitions), models


def _for_every_row(
    sample: Sample,
    nuisances: Sequence[Nuisance],
    repeats: Iterable[Predictions],
    partitions: Sequence[Partition],
) -> list[OutOfFold]:
    """The nuisances' columns, where a row outside a subpopulation takes those of its stand-in."""
    columns = [column for nuisance in nuisances for column in nuisance.columns]
    rows: Any = slice(None) if sample.design.stand_ins is None else sample.design.stand_ins
    return [
        OutOfFold({column: each[column][rows] for column in columns}, partition.fold_of[rows])
        for each, partition in zip(repeats, partitions, strict=True)
    ]


def with_default_learner(nuisance: Nuisance, **options: Any) -> Nuisance:
    if nuisance.known:
        return nuisance
    default = learners.DefaultClassifier if nuisance.classes else learners.DefaultRegressor
    learner = or_default(nuisance.learner, default, **options)
    return nuisance if learner is nuisance.learner else replace(nuisance, learner=learner)
