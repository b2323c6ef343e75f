"""After the fit: name the columns that the learners could not adjust for, or never got."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline

from skeif import tables
from skeif.adapters import columns
from skeif.adapters.estimators import holds
from skeif.checks.factors import MANY_LEVELS, Factor, find_factors, looks_like_codes
from skeif.checks.misread import numbers_in_text
from skeif.checks.unexplained import ResidualTests
from skeif.crossfit.added import added_positions, first_rows, losing_steps
from skeif.crossfit.fitted import Features, Model, reporters
from skeif.crossfit.nuisance import Nuisance, Predictions
from skeif.crossfit.plan import Models
from skeif.data import Sample
from skeif.data.large import kept_rows, kept_sample, kept_share
from skeif.data.probe import column_list
from skeif.design.folds import Partition
from skeif.exceptions import LearnerWarning, warn
from skeif.utils.arrays import Positions

FEW_ROWS = 3
AMPLE_ROWS = 50
MOST_LEVELS = 200
# The p-values that make a warning louder, and that raise one where nothing else is amiss.
LOUDER, ALARM = 0.01, 1e-4


def check_adjustment(
    sample: Sample,
    nuisances: Sequence[Nuisance],
    partitions: Sequence[Partition],
    repeats: Sequence[Predictions],
    models: Models,
    takes_fixed_effects: bool,
) -> None:
    """Warn, once for the whole fit, of each covariate that the learners could not use."""
    warn_of_lost_columns(sample, nuisances, models)
    learned = [n for n in nuisances if n.features.covariates is not None and not n.known]
    if sample.X is None or not learned:
        return
    warn_of_displaced_columns([each for each in learned if each.name in models])
    reports = Reports(learned, models, sample.X.shape[1])
    fit = Fit(sample, nuisances, partitions[0], repeats[0], reports)
    named = set()
    remedy = "pass {} as fixed_effects="
    if not takes_fixed_effects or sample.source is not None:
        remedy = "replace {} with a few large groups, or with columns that describe the groups"
    for factor in find_factors(fit.sample.X, fit.groups):
        if message := fit.judge(factor, remedy):
            named.update(factor.positions)
            # A measurement stored as text was named before the fit.
            if factor.positions[0] not in fit.named_before:
                warn(message)
    for reason, positions in reports.unused.items():
        if left := sorted(positions - named):
            which = "some of the columns that reach it"
            if left[-1] >= 0:
                left = [position for position in left if position >= 0]
                which = f"{len(left):,} column(s) of X ({column_list(sample.X, left)})"
            warn(
                f"A learner left out all or part of {which}, since {reason}. What it left out is "
                "not adjusted for. Drop the columns that confound nothing, and "
                f"{remedy.format('those that name groups')}.",
                LearnerWarning,
            )


class Reports:
    """What fitted learners say of the covariates, by position. -1 is one that cannot be traced.

    A learner, or an object that it holds, may offer `unused_columns_`, a mapping from the position
    of a column to why it was left out, and `numeral_columns_`, the labels that it read as numbers.
    """

    def __init__(self, nuisances: Sequence[Nuisance], models: Models, width: int) -> None:
        self.unused: dict[str, set[int]] = defaultdict(set)
        reads = []
        for nuisance in (each for each in nuisances if models.get(each.name)):
            features, read = nuisance.features, set()
            columns = dict(
                enumerate(range(width) if features.columns is None else features.columns)
            )
            learners = [model.learner for model in models[nuisance.name] if model is not None]
            for part, is_direct in reporters(learners, features.covariates.shape[1] == width):
                source = columns if is_direct else {}
                for position, reason in part.unused_columns_.items():
                    self.unused[reason].add(source.get(position, -1))
                read |= {source.get(j, -1) for j in getattr(part, "numeral_columns_", ())}
            reads.append(read | set(range(width)).difference(columns.values()))
        self.read_as_numbers = set.intersection(*reads) if reads else None


@dataclass
class Fit:
    """One split of a fit, from which to judge each factor.

    A Dask table is judged on the rows that stand for it. If they are a sample, they cannot tell how
    many rows or clusters a level has, so only their residuals are evidence.
    """

    whole: Sample
    nuisances: Sequence[Nuisance]
    partition: Partition
    predicted: Predictions
    reports: Reports

    def __post_init__(self) -> None:
        self.rows = slice(None) if (rows := kept_rows(self.whole)) is None else rows
        self.sample = kept_sample(self.whole)
        self.is_sampled = kept_share(self.whole) < 1

    @property
    def groups(self) -> Positions | None:
        """What the folds keep whole: the clusters, or for the user's own folds each test set."""
        if self.partition.size == 1:
            return None
        if self.sample.clusters is None and self.partition.trains is not None:
            return self.partition.fold_of[self.rows]
        return self.sample.clusters

    @cached_property
    def tests(self) -> ResidualTests:
        return ResidualTests(self.whole, self.nuisances, self.predicted, self.rows)

    @cached_property
    def named_before(self) -> set[int]:
        return {position for position, *_ in numbers_in_text(self.sample.X)}

    def judge(self, factor: Factor, remedy: str) -> str | None:
        """The warning that this factor calls for, if any. `remedy` has a place for its name."""
        obstacle, levels = self._obstacle(factor), len(factor.sizes)
        if not (obstacle or self._is_thin(factor)) or self._is_absorbed(factor):
            return None
        listed = column_list(self.sample.X, factor.positions, most=3)
        subject, way_out = f"Column {listed} of X", remedy.format("it")
        if factor.kind == "dummies":
            subject = f"The set of dummy columns {listed} of X"
            way_out = remedy.format("the column that they were made from")
        if factor.kind == "labels":
            read = self.reports.read_as_numbers
            is_read = read is not None and factor.positions[0] in read
            if factor.numbers is None and is_read:  # dates
                return None
            if factor.numbers is not None:
                if not is_read and self.tests.trend(factor, left=True) < ALARM:
                    return (
                        f"{subject} holds numbers stored as labels, and is not adjusted for: the "
                        "out-of-fold residuals still follow those numbers, so the estimate is "
                        'likely biased. Convert it with pd.to_numeric(..., errors="coerce").'
                    )
                if self._is_used_as_measurement(factor, is_read or read is None):
                    if self._is_unseen(factor):
                        return None
                    obstacle = None
                elif is_read and not obstacle and levels > MOST_LEVELS:
                    obstacle = f"its {levels:,} levels are too many, so it was read as a number"
                way_out += ", or if it is a measurement convert it with pd.to_numeric"
        if self.tests.confounding(factor) < (LOUDER if obstacle else ALARM):
            if not obstacle and factor.kind == "codes":
                obstacle = f"learners take its {levels:,} codes for one number"
            obstacle = obstacle or f"the learners did not capture its {levels:,} levels"
            return (
                f"{subject} is not adjusted for: {obstacle}. The data show that it confounds: the "
                "out-of-fold residuals are related differently within its levels than between "
                f"them, so the estimate is likely biased. To adjust for it, {way_out}."
            )
        if not obstacle:
            return None
        advice = "If it confounds nothing, drop it from X. Otherwise"
        if self.tests.clustering(factor) < ALARM:
            advice = (
                "It may well confound: its levels explain part of the out-of-fold residuals of both "
                "the outcome and the variable whose effect is estimated. To adjust for it,"
            )
        return f"{subject} is not adjusted for: {obstacle}. {advice} {way_out}."

    def _is_absorbed(self, factor: Factor) -> bool:
        """Whether the levels of a role, such as a fixed effect, already give the factor's."""
        roles = (each for many in self.sample.variables.values() for each in many if each.levels)
        return any(factor.is_constant_within(each.values.astype(int) + 1) for each in roles)

    def _is_unseen(self, factor: Factor) -> bool:
        """Whether most rows have a level that their training fold lacks, because of the groups."""
        if self.groups is None or self.is_sampled:
            return False
        return bool(factor.sizes[factor.confined_to(self.groups)].sum() > len(self.sample) / 2)

    def _obstacle(self, factor: Factor) -> str | None:
        """What plainly keeps the learners from using the levels."""
        levels, count = len(factor.sizes), len(self.sample)
        if levels < count / 2 and self._is_unseen(factor):
            unit = "test set" if self.sample.clusters is None else "cluster"
            return (
                f"its levels lie within one {unit} each, and folds keep those whole, so no learner "
                "is trained on the level that it predicts for"
            )
        if factor.kind == "codes" or self.is_sampled:
            return None
        if self.partition.size > 1 and factor.sizes[factor.sizes <= FEW_ROWS].sum() >= count / 3:
            return f"it has {levels:,} levels in {count:,} rows, too few rows to learn each from"
        for reason, positions in self.reports.unused.items():
            if len(positions.intersection(factor.positions)) > len(factor.positions) / 5:
                return f"a learner left out some of its {levels:,} levels, since {reason}"
        return None

    def _is_thin(self, factor: Factor) -> bool:
        """Whether a learner might miss the levels. Those that several clusters share are usual."""
        levels, clusters = len(factor.sizes), self.sample.clusters
        if levels < MANY_LEVELS or (clusters is not None and factor.is_constant_within(clusters)):
            return False
        is_thin = len(self.sample) < AMPLE_ROWS * levels or levels > MOST_LEVELS
        return is_thin or factor.kind == "codes"

    def _is_used_as_measurement(self, factor: Factor, may_be_read: bool) -> bool:
        """Whether these numerals measure something, and the learners took them so."""
        assert factor.numbers is not None and factor.levels is not None
        repeats = len(factor.sizes) < len(self.sample) / 2
        if repeats and self._is_unseen(factor) and looks_like_codes(factor.numbers):
            return False
        if self.tests.trend(factor, left=False) < 10 * ALARM:
            return True
        # Fractions, or numbers beside a few words, as Stata's value labels give.
        kinds = {isinstance(level, Real) for level in factor.levels.dropna()}
        return may_be_read and (len(kinds) == 2 or bool((factor.numbers % 1 > 0).any()))


def warn_of_displaced_columns(nuisances: Sequence[Nuisance]) -> None:
    """Warn of covariates that a selector would have kept, had no role been appended after them."""
    for nuisance in nuisances:
        features, learner = nuisance.features, nuisance.learner
        if not features.roles or not (transformers := list(columns.facing(learner))):
            continue
        table = first_rows(features, features.names_for(learner))
        own = tables.take_columns(table, range(table.shape[1] - len(features.roles)))
        meant = {j for each in transformers for j in columns.kept_columns(each, own) or ()}
        kept = {j for each in transformers for j in columns.kept_columns(each, table) or meant}
        if meant - kept:
            displaced = column_list(table, sorted(meant - kept))
            roles = ", ".join(map(repr, features.roles))
            warn(
                f"The learner for {nuisance.name!r} sees {roles} after the covariates, and a "
                f"ColumnTransformer in it counts columns from the end. So it drops {displaced}, which "
                "is not adjusted for. Select by name, or by position from the start.",
                LearnerWarning,
            )
            return


def warn_of_lost_columns(sample: Sample, nuisances: Sequence[Nuisance], models: Models) -> None:
    """Warn of an added column that some step of a fitted pipeline throws away."""
    for nuisance in nuisances:
        model = next(iter(models.get(nuisance.name, ())), None)
        if model is None or sample.source is not None or not holds(model.learner, Pipeline):
            continue
        if lost := _lost(nuisance, model, sample):
            warn(
                f"The learner for {nuisance.name!r} needs {', '.join(map(repr, lost))}, appended "
                "after the covariates, but a step of its pipeline drops that, so the estimate is "
                "likely biased. Let every step pass on the columns that it does not name, as "
                'remainder="passthrough" does in a ColumnTransformer.',
                LearnerWarning,
            )
            return


def _lost(nuisance: Nuisance, model: Model, sample: Sample) -> list[str]:
    features = nuisance.features
    width = 0 if features.covariates is None else features.covariates.shape[1]
    trained = np.arange(len(sample)) if nuisance.rows is None else np.flatnonzero(nuisance.rows)
    added = [j for j in added_positions(features, sample) if j < width]
    names = tables.column_names(features.covariates) or [f"x{j}" for j in range(width)]
    # The added covariates become roles, which can be set, in the same places.
    roles = {str(names[j]): tables.get_column(features.covariates, j).to_numpy() for j in added}
    roles = tables.merged(roles, features.roles)
    kept = tuple(range(added[0])) if added else features.columns
    steps = losing_steps(model, Features(features.covariates, roles, kept), trained)
    # A selector weighed the column, and found it of no use.
    return [name for name, step in steps if not holds(step, SelectorMixin)]
