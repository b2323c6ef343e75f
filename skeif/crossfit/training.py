"""Check a nuisance's learner, and fit it on some rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor

from skeif.crossfit import anatomy
from skeif.crossfit.fitted import Block, Model, Outputs, feature_names
from skeif.crossfit.folds import Partition
from skeif.crossfit.nuisance import Nuisance, is_constant
from skeif.data import Sample, tables
from skeif.exceptions import LearnerWarning, warn
from skeif.inference.rows import Mask, Positions


class Trainer:
    """Fits one nuisance. Everything that can be checked beforehand is checked when it is made."""

    def __init__(self, nuisance: Nuisance, sample: Sample, seed: int) -> None:
        self.nuisance = nuisance
        self.weights, self.clusters = sample.sample_weight, sample.clusters
        self.learner, self.names = nuisance.learner, None
        self.keywords: dict[str, list[str]] = {}
        self.routed = False
        if nuisance.features.empty:  # nothing to learn from but the target's mean
            self.learner = DummyClassifier() if nuisance.n_classes else DummyRegressor()
        _check_kind(nuisance)
        self.learner = anatomy.seeded(self.learner, seed)
        self.classes = nuisance.classes if anatomy.classifies(self.learner) else None
        if not nuisance.features.empty:
            self.names = feature_names(nuisance)
            self._refuse_dropped_roles(len(sample))
        self._find_keywords()

    @property
    def ignores_weights(self) -> bool:
        return self.weights is not None and not self.keywords["sample_weight"]

    def _find_keywords(self) -> None:
        needed = {
            "sample_weight": self.weights is not None or self.nuisance.fit_params is not None,
            "groups": self.clusters is not None,
            "focus": bool(self.nuisance.features.roles),
        }
        names = [name for name, wanted in needed.items() if wanted]
        self.keywords = {name: anatomy.keywords_for(self.learner, name) for name in names}
        # The user's own routing requests reach places that plain keywords cannot.
        asked = [name for name in names if anatomy.requests(self.learner, name)]
        if any(not self.keywords[name] for name in asked):
            self.routed = True
            self.keywords = {name: [name] * (name in asked) for name in names}

    def _refuse_dropped_roles(self, count: int) -> None:
        roles = list(self.nuisance.features.roles)
        if not roles:
            return
        design = Block(np.arange(min(count, 20))).design(self.nuisance.features, self.names)
        for position, role in enumerate(roles, start=design.shape[1] - len(roles)):
            if anatomy.drops_column(self.learner, design, position):
                raise ValueError(
                    f"The learner for {self.nuisance.name!r} needs {role!r}, which is appended as "
                    f"column {position}, but a ColumnTransformer in it drops that column: the effect "
                    'would be a false zero. Select it too, or set remainder="passthrough".'
                )

    def check_rows(self, partition: Partition) -> None:
        """Raise if some fold leaves nothing to train on, or no example of a class."""
        nuisance = self.nuisance
        usable = nuisance.rows
        if self.weights is not None:
            usable = self.weights > 0 if usable is None else usable & (self.weights > 0)
        needed = [usable]
        if nuisance.n_classes and isinstance(nuisance.target, np.ndarray):
            each_class = (nuisance.target == code for code in range(nuisance.n_classes))
            needed = [mask if usable is None else mask & usable for mask in each_class]
        for rows in needed:
            fold = partition.first_without(rows, nuisance.sequential)
            if fold is not None:
                raise ValueError(
                    f"Fold {fold + 1} of {partition.size} leaves no rows of some arm to train "
                    f"{nuisance.name!r} on: the arm is too small for these folds, or lies in one "
                    "cluster. Use shuffled, stratified folds, or merge or drop the arm."
                )

    def fit(self, block: Block, earlier: Outputs) -> Model:
        """Fit a clone on the rows of `block`."""
        nuisance, rows = self.nuisance, block.rows
        target = nuisance.target_at(rows, earlier)
        if target is not None and not nuisance.n_classes and target.min() == target.max():
            constant = DummyRegressor(strategy="constant", constant=target[0])
            return Model(constant.fit(np.zeros((1, 1)), target[:1]))
        design = block.design(nuisance.features, self.names)
        extra = dict(nuisance.fit_params(rows, earlier)) if nuisance.fit_params else {}
        weights = extra.pop("sample_weight", None)
        if self.weights is not None:
            weights = self.weights[rows] * (1.0 if weights is None else weights)
        width = design.shape[1]
        metadata = {
            "sample_weight": weights,
            "groups": None if self.clusters is None else self.clusters[rows],
            "focus": list(range(width - len(nuisance.features.roles), width)),
        }
        for name, keywords in self.keywords.items():
            if metadata[name] is not None:
                extra |= dict.fromkeys(keywords, metadata[name])
        learner = clone(self.learner)
        routing = self.routed or (get_config()["enable_metadata_routing"] and not extra)
        with config_context(enable_metadata_routing=routing):
            learner.fit(design, *([] if target is None else [self._coded(target)]), **extra)
        return Model(learner, self.names, self.classes)

    def _coded(self, target: np.ndarray) -> np.ndarray:
        if self.classes is None:
            return target.astype(float, copy=False)
        return (target if self.nuisance.n_classes else target == self.classes[1]).astype(int)

    def shares_work(self, partition: Partition) -> bool:
        """Whether the learner offers to fit all folds at once, and this nuisance allows it."""
        nuisance, target = self.nuisance, self.nuisance.target
        plain = not (nuisance.fit_params or nuisance.sequential or self.keywords.get("groups"))
        if not (
            hasattr(type(self.learner), "fit_folds") and plain and isinstance(target, np.ndarray)
        ):
            return False
        # A target that is constant in some training set is not the learner's to fit.
        head = target[:1000]
        inside = True if nuisance.rows is None else nuisance.rows[:1000]
        few = (head[(partition.fold_of[:1000] == fold) & inside] for fold in range(partition.size))
        if partition.trains is None and sum(len(np.unique(each)) > 1 for each in few) > 1:
            return True
        return all(np.ptp(target[train]) > 0 for train in TrainingSets(partition, nuisance.rows))

    def fit_folds(self, partition: Partition) -> list[Model]:
        """Fit every fold of a partition through the learner's `fit_folds`."""
        features = self.nuisance.features
        design = features.covariates
        if design is not None and features.columns is not None:
            design = tables.take_columns(design, features.columns)
        design = tables.append_columns(design, features.roles)
        if self.names is not None:
            design = tables.rename_columns(design, self.names)
        weights = {} if self.weights is None else {"sample_weight": _read_only(self.weights)}
        target = _read_only(self._coded(self.nuisance.target))  # type: ignore[arg-type]
        trains = TrainingSets(partition, self.nuisance.rows)
        learners = self.learner.fit_folds(_read_only(design), target, trains, **weights)
        return [Model(learner, self.names, self.classes) for learner in learners]


class TrainingSets(Sequence[Positions]):
    """Each fold's training rows, built on demand: together they are several times n long."""

    def __init__(self, partition: Partition, rows: Mask | None) -> None:
        self.partition, self.rows = partition, rows

    def __len__(self) -> int:
        return self.partition.size

    def __getitem__(self, fold: Any) -> Any:
        return self.partition.train(range(len(self))[fold], self.rows)


def _read_only(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        values = values.view()
        values.flags.writeable = False
    return values


def require_probabilities(learner: Any, subject: str) -> None:
    if not anatomy.gives_probabilities(learner):
        raise TypeError(
            f"{subject} is {type(learner).__name__}, which has no predict_proba, and a probability "
            "is needed. Use a classifier such as LogisticRegression, or wrap yours in "
            "CalibratedClassifierCV."
        )


def _check_kind(nuisance: Nuisance) -> None:
    learner, target = nuisance.learner, nuisance.target
    if target is None:
        return
    subject, classifier = f"The learner for {nuisance.name!r}", anatomy.classifies(learner)
    constant = isinstance(target, np.ndarray) and is_constant(target, nuisance.rows)
    if classifier and not nuisance.classes and not constant:
        raise ValueError(
            f"{subject} is {type(learner).__name__}, a classifier, but its target is not binary. "
            "Use a regressor."
        )
    if nuisance.n_classes or classifier:
        require_probabilities(learner, subject)


def warn_of_ignored_weights(trainers: Sequence[Trainer]) -> None:
    ignoring = [trainer for trainer in trainers if trainer.ignores_weights]
    if ignoring:
        described = dict.fromkeys(_described(trainer.learner) for trainer in ignoring)
        warn(
            f"{', '.join(described)} cannot take sample_weight, so "
            f"{', '.join(trainer.nuisance.name for trainer in ignoring)} will be fitted unweighted. "
            "The estimate and its standard error are still weighted, and valid if the weights "
            "depend only on the features. Otherwise use a learner that takes weights.",
            LearnerWarning,
        )


def _described(learner: Any) -> str:
    outer, *inner = (type(part).__name__ for part in anatomy.parts(learner))
    return f"{outer} (with {', '.join(dict.fromkeys(inner))})" if inner else outer


@contextmanager
def naming(nuisance: Nuisance, place: str) -> Iterator[None]:
    """Let a learner's error through, as its own type, with the nuisance and the fold named."""
    try:
        yield
    except Exception as error:
        message = (
            f"{type(nuisance.learner).__name__} failed on the nuisance {nuisance.name!r} {place}: "
            f"{error}"
        )
        try:
            named: Exception = type(error)(message)
        except TypeError:  # its constructor takes other arguments
            named = RuntimeError(f"{message} ({type(error).__name__})")
        raise named from error
