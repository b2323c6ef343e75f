"""Read a nuisance's outputs here, while its learner predicts on the workers.

A reader is ordinary code, which asks a learner about a table and expects the answer at once. So it
is run twice. The first time, each question is noted and gets a dummy answer, and the result is
thrown away. One pass then answers the questions of all readers and folds. Answers are filed under
the whole question, so one that was built on a dummy is never taken for the real one.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from skeif.adapters.estimators import leaves_input_alone
from skeif.crossfit.fitted import Model
from skeif.crossfit.nuisance import Nuisance
from skeif.crossfit.workers import Report, Sender
from skeif.partitions.partitioned import Partitioned, Piece

T = TypeVar("T")
MOST_ROUNDS = 20


@dataclass
class Question:
    """A call of a learner's method. Further arguments with an entry per row go with their rows."""

    model: Model
    method: str
    table: Partitioned
    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]

    def key(self) -> tuple[int, str, bytes]:
        digest, table = hashlib.sha1(usedforsecurity=False), self.table
        parts = (table.rows, table.columns, table.steps, self.arguments, self.keywords)

        def add(value: Any) -> None:
            if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
                digest.update(f"{value.dtype}{value.shape}".encode())
                digest.update(np.ascontiguousarray(value).data)
            elif isinstance(value, Mapping | tuple):
                for each in value.items() if isinstance(value, Mapping) else value:
                    add(each)
            else:
                digest.update(pickle.dumps(value))

        add(parts)
        return id(self.model), self.method, digest.digest()

    def call(self, own: slice) -> tuple[int, str, list[Any], dict[str, Any]]:
        def cut(value: Any) -> Any:
            by_row = isinstance(value, np.ndarray) and value.shape[:1] == (len(self.table),)
            return value[own] if by_row else value

        keywords = {name: cut(value) for name, value in self.keywords.items()}
        return id(self.model), self.method, list(map(cut, self.arguments)), keywords


class Answers:
    """Gives models that predict on the workers, and runs the functions that use them."""

    def __init__(self) -> None:
        self._open: dict[Any, Question] = {}
        self._found: dict[Any, Any] = {}
        self._guessed = False

    def remote(self, model: Model | None) -> Model | None:
        """A model that takes tables on Dask, within `settle`."""
        if model is None or model.learner is None:
            return model
        # Under the learner's name, which messages show.
        kind = type(type(model.learner).__name__, (_Remote,), {})
        return _RemoteModel(kind(model, self), model.names, model.classes)

    def ask(self, question: Question) -> np.ndarray:
        key = question.key()
        if key in self._found:
            if isinstance(found := self._found[key], Exception):
                raise found
            return np.array(found)
        self._open.setdefault(key, question)
        self._guessed = True
        classes = (len(question.model.classes or ()),) if question.method == "predict_proba" else ()
        return np.broadcast_to(0.5, (len(question.table), *classes))

    @contextmanager
    def guessing(self) -> Iterator[None]:
        """Ignore an error that may come from a dummy answer. A real one comes again."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception:
            if not self._guessed:
                raise

    def settle(self, functions: Sequence[Callable[[], T]]) -> list[T]:
        """Each function's result, from a run in which all of its answers were real."""
        results: dict[int, T] = {}
        for _ in range(MOST_ROUNDS):
            for number, function in enumerate(functions):
                if number not in results:
                    self._guessed = False
                    with self.guessing():
                        results[number] = function()
                    if self._guessed:
                        results.pop(number, None)
            if not self._open:
                self._found = {}
                return [results[number] for number in range(len(functions))]
            self._answer()
        raise RuntimeError(
            "A nuisance's outputs ask their learner about other values each time they are read. On "
            "a Dask table they are read more than once: draw any random numbers beforehand."
        )

    def _answer(self) -> None:
        questions, self._open, sender = self._open, {}, Sender()

        def job(span: slice) -> Any:
            asked = []
            for key, question in questions.items():
                if piece := question.table.piece(span):
                    own = question.table.within(span)
                    asked.append(((key, own), piece, question.call(own)))
            return sender.wrap(partial(_answer, asked)) if asked else None

        def receive(report: Report) -> None:
            for (key, own), values in sender.unwrap(report):
                if isinstance(self._found.get(key), Exception):
                    continue
                if isinstance(values, Exception):
                    self._found[key] = values
                    continue
                if key not in self._found:
                    shape = len(questions[key].table), *values.shape[1:]
                    self._found[key] = np.empty(shape, np.result_type(values.dtype, float))
                self._found[key][own] = values

        models = {id(question.model): question.model for question in questions.values()}
        next(iter(questions.values())).table.source.sweep(job, receive, shared=models)


class _Remote:
    """A fitted learner, whose methods also take a table on Dask."""

    def __init__(self, model: Model, answers: Answers) -> None:
        self._model, self._answers = model, answers

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._model.learner, name)
        if not callable(found):
            return found

        def method(*arguments: Any, **keywords: Any) -> Any:
            if not (arguments and isinstance(arguments[0], Partitioned)):
                return found(*arguments, **keywords)
            question = Question(self._model, name, arguments[0], arguments[1:], keywords)
            return self._answers.ask(question)

        return method


class _RemoteModel(Model):
    def predict(self, table: Any) -> Any:
        return self._mean(table)  # a question, and no pass of its own


def _answer(
    asked: Sequence[tuple[Any, Piece, tuple]], part: Any, models: Mapping[int, Model]
) -> list[tuple[Any, Any]]:
    """On a worker. An error is an answer too: the question may rest on a dummy."""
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
    if not any(isinstance(each.features.covariates, Partitioned) for each in models):
        return function(models)
    answers = Answers()
    remote = {nuisance: answers.remote(model) for nuisance, model in models.items()}
    return answers.settle([partial(function, remote)])[0]
