"""Read a nuisance's outputs here, while its learner predicts on the workers.

A reader is ordinary code, which calls a learner on a table and expects the result at once. So it
is run twice. The first time, each call is noted and returns a placeholder, and the reader's result
is thrown away. One pass then makes the calls of all readers and folds. Results are filed under the
whole call, so one that was built on a placeholder is never taken for the real one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np

from skeif.adapters.estimators import leaves_input_alone
from skeif.crossfit.fitted import Model
from skeif.crossfit.nuisance import Nuisance
from skeif.crossfit.workers import Report, Sender
from skeif.partitions.partitioned import Partitioned, Piece

T = TypeVar("T")
MOST_ROUNDS = 20


@dataclass
class Call:
    """A call of a learner's method. Further arguments with an entry per row go with their rows."""

    model: Model
    method: str
    table: Partitioned
    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]

    def key(self) -> tuple[int, str, str]:
        table = self.table
        parts = table.rows, table.columns, table.operations, self.arguments, self.keywords
        return id(self.model), self.method, joblib.hash(parts, hash_name="sha1")

    def for_rows(self, own: slice) -> tuple[int, str, list[Any], dict[str, Any]]:
        def cut(value: Any) -> Any:
            by_row = isinstance(value, np.ndarray) and value.shape[:1] == (len(self.table),)
            return value[own] if by_row else value

        keywords = {name: cut(value) for name, value in self.keywords.items()}
        return id(self.model), self.method, list(map(cut, self.arguments)), keywords


class Batch:
    """Gives models that predict on the workers, and runs the functions that use them."""

    def __init__(self) -> None:
        self._noted: dict[Any, Call] = {}
        self._found: dict[Any, Any] = {}
        self._used_placeholder = False

    def remote(self, nuisance: Nuisance, model: Model | None) -> Model | None:
        """A model that takes tables on Dask, within `run`."""
        if model is None or not nuisance.features.on_dask:
            return model
        # Under the learner's name, which messages show.
        kind = type(type(model.learner).__name__, (_Remote,), {})
        return Model(kind(model, self), model.names, model.classes)

    def result(self, call: Call) -> np.ndarray:
        key = call.key()
        if key in self._found:
            if isinstance(found := self._found[key], Exception):
                raise found
            return np.array(found)
        self._noted.setdefault(key, call)
        self._used_placeholder = True
        classes = (len(call.model.classes or ()),) if call.method == "predict_proba" else ()
        return np.broadcast_to(0.5, (len(call.table), *classes))

    @contextmanager
    def tolerant(self) -> Iterator[None]:
        """Ignore an error that may come from a placeholder. A real one comes again."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception:
            if not self._used_placeholder:
                raise

    def run(self, functions: Sequence[Callable[[], T]]) -> list[T]:
        """Each function's result, from a run in which no call returned a placeholder."""
        results: dict[int, T] = {}
        for _ in range(MOST_ROUNDS):
            for number, function in enumerate(functions):
                if number not in results:
                    self._used_placeholder = False
                    with self.tolerant():
                        results[number] = function()
                    if self._used_placeholder:
                        results.pop(number, None)
            if not self._noted:
                self._found = {}
                return [results[number] for number in range(len(functions))]
            self._make_calls()
        raise RuntimeError(
            "A nuisance's outputs ask their learner about other values each time they are read. On "
            "a Dask table they are read more than once: draw any random numbers beforehand."
        )

    def _make_calls(self) -> None:
        calls, self._noted, sender = self._noted, {}, Sender()

        def job(span: slice) -> Any:
            asked = []
            for key, call in calls.items():
                if piece := call.table.piece(span):
                    own = call.table.within(span)
                    asked.append(((key, own), piece, call.for_rows(own)))
            return sender.wrap(partial(_call_on_partition, asked)) if asked else None

        def receive(report: Report) -> None:
            for (key, own), values in sender.unwrap(report):
                if isinstance(self._found.get(key), Exception):
                    continue
                if isinstance(values, Exception):
                    self._found[key] = values
                    continue
                if key not in self._found:
                    shape = len(calls[key].table), *values.shape[1:]
                    self._found[key] = np.empty(shape, np.result_type(values.dtype, float))
                self._found[key][own] = values

        models = {id(call.model): call.model for call in calls.values()}
        next(iter(calls.values())).table.source.sweep(job, receive, shared=models)


class _Remote:
    """A fitted learner, whose methods also take a table on Dask."""

    def __init__(self, model: Model, batch: Batch) -> None:
        self._model, self._batch = model, batch

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._model.learner, name)
        if not callable(found):
            return found

        def method(*arguments: Any, **keywords: Any) -> Any:
            if not (arguments and isinstance(arguments[0], Partitioned)):
                return found(*arguments, **keywords)
            call = Call(self._model, name, arguments[0], arguments[1:], keywords)
            return self._batch.result(call)

        return method


def _call_on_partition(
    asked: Sequence[tuple[Any, Piece, tuple]], part: Any, models: Mapping[int, Model]
) -> list[tuple[Any, Any]]:
    """On a worker. An error is a result too: the call may rest on a placeholder."""
    found: list[tuple[Any, Any]] = []
    last: dict[Any, Any] = {}
    for place, piece, (number, method, arguments, keywords) in asked:
        model = models[number]
        try:
            table = piece.of(part, last)
            table = model.prepared(table if leaves_input_alone(model.learner) else table.copy())
            values = np.array(getattr(model.learner, method)(table, *arguments, **keywords))
            if values.shape[:1] != (table.shape[0],):
                raise ValueError(f"its {method} gave shape {values.shape} for {len(table)} rows.")
            found.append((place, values))
        except Exception as error:
            found.append((place, error))
    return found


def read_outputs(
    function: Callable[[Mapping[Nuisance, Model | None]], T],
    models: Mapping[Nuisance, Model | None],
) -> T:
    """`function(models)`, for a function that reads their outputs, wherever the rows are."""
    if not any(each.features.on_dask for each in models):
        return function(models)
    batch = Batch()
    remote = {nuisance: batch.remote(nuisance, model) for nuisance, model in models.items()}
    return batch.run([partial(function, remote)])[0]
