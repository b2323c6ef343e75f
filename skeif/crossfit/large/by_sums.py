"""Train the learners that need only sums over the partitions. They all share each pass.

Such a learner offers `fit_by_sums(X, y, sample_weight, n_sets, n_classes)`, given a few rows to start
from. The object that it returns has `request()`, which gives a function to call on each partition or
None once it is done; `add(result)`, for each partition's result; and `models()`.

A default learner that was trained on a sample offers the same kind of object, to go on to all rows.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from skeif.crossfit.fitted import Model
from skeif.crossfit.large.lessons import Lesson, features_of
from skeif.crossfit.training import naming
from skeif.crossfit.workers import Report, Sender
from skeif.utils.threads import one_thread


class Course:
    """Lessons with the same learner and target, which differ only in their rows."""

    def __init__(self, lessons: Sequence[Lesson]) -> None:
        self.lessons, first = lessons, lessons[0]
        self.trainer, self.label, self.table = first.trainer, first.label, features_of(first)
        self.place = first.place if len(lessons) == 1 else "in the training folds"
        self.target: Any = first.nuisance.target
        self.weights = self.trainer.weights
        if first.is_nested:
            rows = first.rows.positions()
            self.target = self._spread_out(first.target(rows), rows)
            self.weights = self._spread_out(first.weights(rows), rows)
        if first.model is not None:
            learners = [each.model.learner for each in lessons if each.model]
            self.fit = learners[0]._refit_by_sums(learners)
            return
        with naming(self.label, self.place):
            n_classes = self.trainer.classes and len(self.trainer.classes)
            self.fit = self.trainer.learner.fit_by_sums(*self._start(), len(lessons), n_classes)

    def _spread_out(self, values: Any, rows: Any) -> Any:
        if values is None:
            return None
        everywhere = np.zeros(len(self.table))
        everywhere[rows] = values
        return everywhere

    def _coded(self, rows: Any) -> np.ndarray:
        coded, classes = self.trainer._coded(self.target[rows]), self.trainer.classes
        return coded if classes is None else coded.astype(np.min_scalar_type(len(classes)))

    def _start(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """The training rows among those in memory, weighted to the classes' true shares."""
        bits = np.bitwise_or.reduce([each.rows.bits for each in self.lessons])
        used = np.unpackbits(bits)[: len(self.table)].view(bool)
        kept = self.table.source.kept_rows
        rows = kept[used[kept]]
        weights = np.ones(len(rows)) if self.weights is None else self.weights[rows]
        y = self._coded(rows)
        if self.trainer.classes is not None and len(rows):
            totals = np.bincount(
                self._coded(used), None if self.weights is None else self.weights[used]
            )
            weights = weights * totals[y] / np.maximum(np.bincount(y, weights)[y], 1e-300)
        table = self.table.take_rows(kept).load()
        table = table if self.trainer.coder is None else self.trainer.coder(table)
        return table.take(np.flatnonzero(used[kept]), axis=0), y, weights

    def share(self, span: slice) -> tuple[Any, ...] | None:
        """What a worker needs besides its partition, if any training row lies there."""
        masks = np.array([each.rows.mask(span) for each in self.lessons])
        if not masks.any():
            return None
        weights = None if self.weights is None else self.weights[span]
        return self.table.piece(span), self._coded(span), np.packbits(masks, axis=1), weights

    def request(self) -> tuple[Any, ...] | None:
        with naming(self.label, self.place):
            function = self.fit.request()
        return function and (function, self.trainer.coder, self.label, self.place)


def can_refit(lesson: Lesson) -> bool:
    """Whether its model can go on from its sample. A nested target is known only for the sample."""
    learner = lesson.model and lesson.model.learner
    return lesson.whole is not None and not lesson.is_nested and hasattr(learner, "_refit_by_sums")


@one_thread()  # while they wait for the next small matrix, more threads would take the workers' cores
def train_by_sums(lessons: Sequence[Lesson]) -> None:
    groups: dict[Any, list[Lesson]] = {}
    for lesson in lessons:
        groups.setdefault(lesson if lesson.is_nested else lesson.trainer, []).append(lesson)
    courses, sender = [Course(each) for each in groups.values()], Sender()

    def job(span: slice) -> Any:
        shares = {j: share for j in requests if (share := courses[j].share(span))}
        return sender.wrap(partial(_summarise, shares)) if shares else None

    def receive(report: Report) -> None:
        for j, result in sender.unwrap(report).items():
            courses[j].fit.add(result)

    requests: dict[int, Any] = dict.fromkeys(range(len(courses)))
    while requests := {j: request for j in requests if (request := courses[j].request())}:
        courses[0].table.source.sweep(job, receive, shared=requests)
    for course in courses:
        trainer = course.trainer
        for lesson, learner in zip(course.lessons, course.fit.models(), strict=True):
            lesson.model = Model(learner, trainer.names, trainer.classes, trainer.coder)


def _summarise(shares: dict[int, Any], part: Any, requests: dict[int, Any]) -> dict[int, Any]:
    found = {}
    last: dict[Any, Any] = {}
    for j, (piece, y, bits, weights) in shares.items():
        function, coder, label, place = requests[j]
        trains = [np.flatnonzero(np.unpackbits(each)) for each in bits]
        with naming(label, place):
            table = piece.of(part, last)
            found[j] = function(table if coder is None else coder(table), y, trains, weights)
    return found
