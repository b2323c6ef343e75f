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

from skeif.crossfit.large.fits import FoldFit
from skeif.crossfit.training import naming
from skeif.crossfit.workers import Report, Sender
from skeif.utils.threads import one_thread


class FoldGroup:
    """Fits with the same learner and target, which differ only in their rows."""

    def __init__(self, fits: Sequence[FoldFit]) -> None:
        self.fits, first = fits, fits[0]
        self.trainer, self.table = first.trainer, first.trainer.table()
        self.label = first.nuisance.label("in the training folds") if fits[1:] else first.label
        self.target: Any = first.nuisance.target
        self.weights = self.trainer.weights
        with naming(self.label):
            if first.is_nested:
                rows = first.rows.positions()
                self.target = self._spread_out(first.target(rows), rows)
                self.weights = self._spread_out(self.trainer.weights_at(rows, first.extra), rows)
            if learners := [each.model.learner for each in fits if each.model]:
                self.sums = learners[0]._refit_by_sums(learners)
            else:
                n_classes = self.trainer.classes and len(self.trainer.classes)
                self.sums = self.trainer.learner.fit_by_sums(*self._start(), len(fits), n_classes)

    def _spread_out(self, values: Any, rows: Any) -> Any:
        if values is None:
            return None
        everywhere = np.zeros(len(self.table))
        everywhere[rows] = values
        return everywhere

    def _coded(self, rows: Any) -> np.ndarray:
        coded, classes = self.trainer.coded(self.target[rows]), self.trainer.classes
        return coded if classes is None else coded.astype(np.min_scalar_type(len(classes)))

    def _start(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """The training rows among those in memory, weighted to the classes' true shares."""
        bits = np.bitwise_or.reduce([each.rows.bits for each in self.fits])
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
        masks = np.array([each.rows.mask(span) for each in self.fits])
        if not masks.any():
            return None
        weights = None if self.weights is None else self.weights[span]
        return self.table.piece(span), self._coded(span), np.packbits(masks, axis=1), weights

    def request(self) -> tuple[Any, ...] | None:
        with naming(self.label):
            function = self.sums.request()
        return function and (function, self.trainer.coder, self.label)


@one_thread()  # while they wait for the next small matrix, more threads would take the workers' cores
def train_by_sums(fits: Sequence[FoldFit]) -> None:
    alike: dict[Any, list[FoldFit]] = {}
    for fit in fits:
        alike.setdefault(fit if fit.is_nested else fit.trainer, []).append(fit)
    groups, sender = [FoldGroup(each) for each in alike.values()], Sender()

    def job(span: slice) -> Any:
        shares = {j: share for j in requests if (share := groups[j].share(span))}
        return sender.wrap(partial(_summarise, shares)) if shares else None

    def receive(report: Report) -> None:
        for j, result in sender.unwrap(report).items():
            groups[j].sums.add(result)

    requests: dict[int, Any] = dict.fromkeys(range(len(groups)))
    while requests := {j: request for j in requests if (request := groups[j].request())}:
        groups[0].table.source.sweep(job, receive, shared=requests)
    for group in groups:
        for fit, learner in zip(group.fits, group.sums.models(), strict=True):
            fit.model = group.trainer.model(learner)


def _summarise(shares: dict[int, Any], part: Any, requests: dict[int, Any]) -> dict[int, Any]:
    found = {}
    last: dict[Any, Any] = {}
    for j, (piece, y, bits, weights) in shares.items():
        function, coder, label = requests[j]
        trains = [np.flatnonzero(np.unpackbits(each)) for each in bits]
        with naming(label):
            table = piece.of(part, last)
            found[j] = function(table if coder is None else coder(table), y, trains, weights)
    return found
