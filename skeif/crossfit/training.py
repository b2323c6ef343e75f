"""Check a nuisance's learner, and fit it on some rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyClassifier, DummyRegressor

from skeif import tables
from skeif.adapters import bare, boosters, cloning, columns, estimators, labels, routing
from skeif.crossfit.added import first_rows, losing_steps
from skeif.crossfit.fitted import Block, Features, Model, Packed
from skeif.crossfit.nuisance import Nuisance, Outputs, both
from skeif.crossfit.small_cells import RowCounts
from skeif.data import Sample
from skeif.data.large import kept_table
from skeif.design.folds import Partition
from skeif.utils.arrays import Array, Mask, Positions, is_constant
from skeif.utils.sharing import UNSHARED, Shared


class Trainer:
    """Fits one nuisance. Everything that can be checked beforehand is checked when it is made."""

    def __init__(self, nuisance: Nuisance, sample: Sample, seed: int) -> None:
        self.nuisance, self.seed = nuisance, seed
        self.weights, self.clusters = sample.sample_weight, sample.clusters
        self.counted = None if self.weights is None or self.weights.all() else self.weights > 0
        if self.weights is not None and self.counted is not None:
            # Weightless rows must not raise the others' weights, which would weaken a penalty.
            self.weights = self.weights * self.counted.mean()
        self.learner, self.names = nuisance.learner, None
        self.selects = self._has_fitted = False
        self.counts = RowCounts(nuisance, self.usable, self.weights)
        if nuisance.features.empty:  # nothing to learn from but the target's mean
            self.learner = DummyClassifier() if nuisance.n_classes else DummyRegressor()
        _check_kind(nuisance)
        self.learner = cloning.seeded(self.learner, seed)
        self._copy = cloning.copier(self.learner)
        self.classes = nuisance.classes if estimators.classifies(self.learner) else None
        if not nuisance.features.empty:
            self.names = nuisance.features.names_for(nuisance.learner)
            self._refuse_dropped_roles()
            if any(map(boosters.library, estimators.parts(self.learner))):
                boosters.follow_columns(self.learner, nuisance.features.moves(self.names))
        self.coder = None
        if tables.is_frame(nuisance.features.covariates) and not isinstance(
            nuisance.features, Packed
        ):
            self.coder = sample.shared.once(
                ("coder", nuisance.name),
                [nuisance.features.covariates, nuisance.features.columns, type(self.learner)],
                lambda: labels.coder_for(self.learner, kept_table(nuisance.features.selected)),
            )

    @property
    def usable(self) -> Mask | None:
        """The nuisance's rows that have a positive weight, or None for all."""
        return both(self.nuisance.rows, self.counted)

    def _refuse_dropped_roles(self) -> None:
        roles = list(self.nuisance.features.roles)
        if not roles or not estimators.holds(self.learner, ColumnTransformer):
            return
        table = first_rows(self.nuisance.features, self.names)
        for position, role in enumerate(roles, start=table.shape[1] - len(roles)):
            if columns.dropping(self.learner, table, position):
                raise self._dropped(role)
        self.selects = True

    def _refuse_lost_roles(self, model: Model, rows: Positions) -> None:
        """What only a fitted learner shows: a transformer that selects among another's outputs."""
        for role, step in losing_steps(model, self.nuisance.features, rows):
            if estimators.holds(step, ColumnTransformer):
                raise self._dropped(role)

    def _dropped(self, role: str) -> ValueError:
        return ValueError(
            f"The learner for {self.nuisance.name!r} needs {role!r}, which is appended after the "
            "covariates, but a ColumnTransformer in it drops that column: the effect would be a "
            'false zero. Select it too, or set remainder="passthrough".'
        )

    def check_rows(self, partition: Partition) -> None:
        """Raise if some fold leaves nothing to train on, or no example of a class."""
        nuisance, usable = self.nuisance, self.usable
        if nuisance.small_cells:
            self.counts.count(partition)
        if self.counts.is_small:
            if self.counts.gets_constant:
                return
            self.learner = DummyRegressor() if self.classes is None else DummyClassifier()
            self._copy, self.selects = cloning.copier(self.learner), False
        needed = [usable]
        if nuisance.n_classes and isinstance(nuisance.target, np.ndarray):
            each_class = (nuisance.target == code for code in range(nuisance.n_classes))
            needed = [mask if usable is None else mask & usable for mask in each_class]
        for rows in needed:
            fold = partition.first_without(rows, nuisance.sequential)
            if fold is not None and nuisance.predict_rows is not None:
                asked = np.unique(partition.fold_of[nuisance.predict_rows])
                later = asked[asked >= fold].tolist()
                empty = (f for f in later if not len(partition.train(f, rows, nuisance.sequential)))
                fold = next(empty, None)
            if fold is not None:
                raise ValueError(
                    f"Fold {fold + 1} of {partition.size} leaves no rows of some arm to train "
                    f"{nuisance.name!r} on: the arm is too small for these folds, or lies in one "
                    "cluster. Use shuffled, stratified folds, or merge or drop the arm."
                )

    def fit(self, block: Block, earlier: Outputs) -> Model:
        """Fit a clone on the rows of `block`, for which `earlier` holds other nuisances' outputs."""
        target = self.nuisance.target_at(block.rows, earlier)
        if (model := self.constant(target, block.rows)) is not None:
            return model
        return self.fit_to(block, target, self.nuisance.fit_params_at(block.rows, earlier))

    def fit_rows(self, rows: Positions) -> Model:
        """Fit a nuisance that needs no other."""
        return self.fit(block := Block(rows), Outputs({}, block, 0))

    def constant(self, target: np.ndarray | None, rows: Positions) -> Model | None:
        """The model of a target that does not vary in these rows, or None for any other."""
        if target is None or self.nuisance.n_classes:
            return None
        counted = target if self.counted is None else target[self.counted[rows]]
        if counted.min() != counted.max():
            return None
        constant = DummyRegressor(strategy="constant", constant=counted[0])
        return Model(constant.fit(np.zeros((1, 1)), counted[:1]))

    def weights_at(self, rows: Positions, extra: Mapping[str, Any]) -> Array | None:
        """The sampling weights, times any among the nuisance's own arguments of `fit`."""
        own = extra.get("sample_weight")
        if own is not None and routing.unweighted(self.learner, by_choice=True):
            raise TypeError(
                "it must be fitted with weights. Use a learner that takes sample_weight."
            )
        return own if self.weights is None else self.weights[rows] * (1.0 if own is None else own)

    def model(self, learner: Any) -> Model:
        return Model(learner, self.names, self.classes, self.coder)

    def fit_to(self, block: Block, target: np.ndarray | None, extra: Mapping[str, Any]) -> Model:
        """Fit a clone to the target of the rows of `block`, with further arguments of `fit`."""
        nuisance, rows, model = self.nuisance, block.rows, self.model(self._copy(self.learner))
        shared = estimators.leaves_input_alone(self.learner)
        table, names = self._given(block, model)
        width, features = table.shape[1], nuisance.features
        n_focus = 0 if shared else len(features.roles) * features.focus  # linear models take none
        metadata = {
            "groups": None if self.clusters is None else self.clusters[rows],
            "focus": list(range(width - n_focus, width)) or None,
            **extra,
            "sample_weight": self.weights_at(rows, extra),
        }
        # A copy, since a nested target may be another nuisance's output itself.
        target = None if target is None else self.coded(target).copy()
        # scikit-learn's check of the parameters is a tenth of a small linear fit, and once is enough.
        checked = shared and self._has_fitted
        # It would also look for gaps several times.
        finite = bare.is_line(self.learner) and not extra and _is_finite(table, target)
        with config_context(
            skip_parameter_validation=checked or None, assume_finite=finite or None
        ):
            routing.fit_learner(model.learner, table, target, metadata)
        if names is not None:
            model.nameless = bare.of(model.learner) or model.learner
            model.learner = estimators.with_names(model.learner, names)
        elif isinstance(features, Packed):
            model.nameless = bare.of(model.learner)
        self._has_fitted = True
        if self.selects:
            self._refuse_lost_roles(model, rows)
        return model

    def _given(self, block: Block, model: Model) -> tuple[tables.Table, list[Any] | None]:
        """The table to fit on and, if that is a frame's numbers alone, the frame's names."""
        features, slowly = self.nuisance.features, estimators.reads_frames_slowly(self.learner)
        if slowly and isinstance(features, Packed):
            return block.numbers(features), self.names or features.names
        shared = estimators.leaves_input_alone(self.learner)
        table = model.prepared(block.table(features, self.names, shared=shared))
        numbers = tables.as_doubles(table) if slowly else None
        return (table, None) if numbers is None else (numbers, list(table.columns))

    def of(self, nuisance: Nuisance) -> Self:
        """A copy that trains the same learner for another nuisance."""
        other = copy(self)
        other.nuisance = nuisance
        return other

    def portable(self, rows: Positions) -> Self:
        """A copy to send to a worker: with the numbers of these rows only, and no covariates."""
        own = self.nuisance
        roles = {name: values[rows] for name, values in own.features.roles.items()}
        features = Features(None, roles, focus=own.features.focus)
        local = self.of(Nuisance(own.name, None, None, features, n_classes=own.n_classes))
        del local.counts
        for name in ("weights", "clusters", "counted"):
            if (values := getattr(local, name)) is not None:
                setattr(local, name, values[rows])
        return local

    def constants(
        self, partition: Partition, fit_rows: Callable[[Self, Positions], Model]
    ) -> list[Model]:
        """Each fold's model of a small cell. A learner may still tell its common classes apart."""

        def fit(common: Nuisance, rows: Positions) -> Model:
            other = self.of(common)
            other.classes = common.classes
            return fit_rows(other, rows)

        return self.counts.models(partition, fit)

    def table(self) -> tables.Table:
        """The learner's table for every row, but for the coding of text."""
        table = tables.append_columns(self.nuisance.features.selected, self.nuisance.features.roles)
        return table if self.names is None else tables.rename_columns(table, self.names)

    def coded(self, target: np.ndarray) -> np.ndarray:
        if self.classes is None:
            return target.astype(float, copy=False)
        return (target if self.nuisance.n_classes else target == self.classes[1]).astype(int)

    def shares_work(self, partition: Partition) -> bool:
        """Whether the learner offers to fit all folds at once, and this nuisance allows it."""
        if self.counts.is_small:
            return self.counts.gets_constant
        nuisance, target = self.nuisance, self.nuisance.target
        grouped = self.clusters is not None and routing.takes(self.learner, "groups")
        plain = not (nuisance.fit_params or nuisance.sequential or grouped)
        if nuisance.predict_rows is not None or not (
            hasattr(type(self.learner), "fit_folds") and plain and isinstance(target, np.ndarray)
        ):
            return False
        # A target that is constant in some training set is not the learner's to fit.
        head, usable = target[:1000], self.usable
        inside = True if usable is None else usable[:1000]
        few = (head[(partition.fold_of[:1000] == fold) & inside] for fold in range(partition.size))
        if partition.trains is None and sum(len(np.unique(each)) > 1 for each in few) > 1:
            return True
        return all(np.ptp(target[train]) > 0 for train in TrainingSets(partition, usable))

    def fit_folds(
        self, partition: Partition, shared: Shared = UNSHARED, repeat: int = 0
    ) -> list[Model]:
        """Fit every fold of a partition through the learner's `fit_folds`.

        Where fits are `shared`, a learner with `factorise_folds` reads the features only once.
        """
        if self.counts.gets_constant:
            return self.constants(partition, Trainer.fit_rows)
        nuisance, features = self.nuisance, self.nuisance.features
        target = self._lent(self.coded(nuisance.target))  # type: ignore[arg-type]
        weighted = self.weights is not None and routing.takes(self.learner, "sample_weight")
        trains = TrainingSets(partition, nuisance.rows)
        keywords = {"sample_weight": self._lent(self.weights)} if weighted else {}

        def table() -> tables.Table:
            return self._lent(self.table() if self.coder is None else self.coder(self.table()))

        if shared.active and hasattr(type(self.learner), "factorise_folds"):
            inputs = [partition, nuisance.rows, self.weights, features.covariates, features.columns]
            fit = shared.once(
                ("factorised", nuisance.name, repeat),
                [*inputs, *features.roles.items()],
                lambda: self.learner.factorise_folds(table(), trains, **keywords),
            )
            return [self.model(learner) for learner in fit(target)]
        learners = self.learner.fit_folds(table(), target, trains, **keywords)
        return [self.model(learner) for learner in learners]

    def _lent(self, values: Any) -> Any:
        if values is not None and not estimators.leaves_input_alone(self.learner):
            return tables.take_rows(values, np.arange(values.shape[0]))
        if isinstance(values, np.ndarray):
            values = values.view()
            values.flags.writeable = False
        return values


class TrainingSets(Sequence[Positions]):
    """Each fold's training rows, built on demand: together they are several times n long."""

    def __init__(self, partition: Partition, rows: Mask | None) -> None:
        self.partition, self.rows = partition, rows

    def __len__(self) -> int:
        return self.partition.size

    def __getitem__(self, fold: Any) -> Any:
        return self.partition.train(range(len(self))[fold], self.rows)


def _is_finite(*arrays: Any) -> bool:
    return all(
        isinstance(each, np.ndarray) and each.dtype.kind in "biuf" and np.isfinite(each).all()
        for each in arrays
    )


def require_probabilities(learner: Any, subject: str) -> None:
    if not estimators.gives_probabilities(learner):
        raise TypeError(
            f"{subject} is {type(learner).__name__}, which has no predict_proba, and a probability "
            "is needed. Use a classifier such as LogisticRegression, or wrap yours in "
            "CalibratedClassifierCV."
        )


def _check_kind(nuisance: Nuisance) -> None:
    learner, target = nuisance.learner, nuisance.target
    if target is None:
        return
    subject, classifier = f"The learner for {nuisance.name!r}", estimators.classifies(learner)
    constant = isinstance(target, np.ndarray) and is_constant(target, nuisance.rows)
    if classifier and not nuisance.classes and not constant:
        raise ValueError(
            f"{subject} is {type(learner).__name__}, a classifier, but its target is not binary. "
            "Use a regressor."
        )
    if nuisance.n_classes or classifier:
        require_probabilities(learner, subject)
    elif nuisance.outputs is None and not estimators.predicts(learner):
        raise TypeError(
            f"{subject} is {type(learner).__name__}, which has no predict. Use a regressor, or put "
            "one after it in a Pipeline."
        )


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Let a learner's error through, as its own type, with a nuisance's label before its message."""
    try:
        yield
    except Exception as error:
        raise _reworded(error, f"{label}: {error}") from error


def _reworded(error: Exception, message: str) -> Exception:
    """An error of the same type or, if that takes other arguments, of its nearest base."""
    for kind in type(error).__mro__:
        with suppress(TypeError, ValueError, AttributeError):
            if isinstance(named := kind(message), Exception) and named.args[:1] == (message,):
                return named
    return RuntimeError(message)
