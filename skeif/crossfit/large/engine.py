"""The order of the fits on a Dask table: all folds move in step, so that they share each pass.

Nuisances are trained in stages, each after those that it needs. One more pass predicts. A fold and
a nuisance at a time, as in memory, takes 7 to 8 times as many passes: 42 for 6 in an average effect
with five folds and `LeastSquares` and `Logistic`, and 32 for 4 with scikit-learn's linear models.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large.by_collection import check_learner, takes_collections, train_by_collection
from skeif.crossfit.large.by_sums import train_by_sums
from skeif.crossfit.large.calls import Batch
from skeif.crossfit.large.fits import FoldFit, RowSet
from skeif.crossfit.large.sampling import Sampler, train_by_sample
from skeif.crossfit.nuisance import Nuisance, Outputs
from skeif.crossfit.plan import Models, Plan
from skeif.crossfit.training import Trainer, naming
from skeif.partitions.partitioned import Partitioned
from skeif.utils.arrays import Array, Positions

# In this order, so that learners that go on from their samples share a pass with the linear ones.
TRAIN = {"cluster": train_by_collection, "worker": train_by_sample, "sums": train_by_sums}


class InStep:
    """Trains and reads the nuisances of one table."""

    def __init__(self, trainers: Collection[Trainer]) -> None:
        for trainer in trainers:
            check_learner(f"the learner for {trainer.nuisance.name!r}", trainer.nuisance.learner)
        first = next(each for each in trainers if each.nuisance.features.on_dask)
        self.source = first.nuisance.features.covariates.source
        self.batch, self.sampler = Batch(), Sampler(self.source, first.seed)

    def cross_fit(self, plan: Plan, predictions: Sequence[dict[str, Array]]) -> Models:
        """Fill in each repeat's predictions, and return each nuisance's models by fold."""
        models: dict[str, dict[tuple[int, int], Model | None]] = {n: {} for n in plan.nuisances}
        # Each fold's models, as the readers of outputs see them.
        remote: dict[tuple[int, int], dict[Nuisance, Model | None]] = {f: {} for f in plan.folds}
        for stage in _stages(plan.nuisances.values()):
            fits: list[FoldFit] = []
            for trainer in (plan.trainers[each.name] for each in stage if not each.known):
                if trainer.counts.gets_constant:
                    fit_rows = partial(self.fit_rows, place="on its common classes")
                    own = [m for each in plan.partitions for m in trainer.constants(each, fit_rows)]
                    models[trainer.nuisance.name] = dict(zip(plan.folds, own, strict=True))
                else:
                    fits += self._fold_fits(plan, trainer)
            self.batch.run([partial(e.read_earlier, remote[e.fold]) for e in fits if e.is_nested])
            self._train(fits)
            for fit in fits:
                models[fit.nuisance.name][fit.fold] = fit.model
            for fold, seen in remote.items():
                seen |= {e: self.batch.remote(e, models[e.name].get(fold)) for e in stage}

        def predict(repeat: int, fold: int) -> None:
            """What a run on placeholders writes, the last run replaces."""
            outputs = Outputs(remote[repeat, fold], Block(plan.partitions[repeat].test(fold)), fold)
            for nuisance in plan.nuisances.values():
                for column in nuisance.columns:
                    with self.batch.tolerant(), naming(nuisance.label(plan.place(repeat, fold))):
                        predictions[repeat][column][outputs.block.rows] = outputs[column]
            outputs.release()

        self.batch.run([partial(predict, *fold) for fold in plan.folds])
        return {
            n: [plan.kept(models[n].get(fold), *fold) for fold in plan.folds] for n in plan.trainers
        }

    def fit_rows(self, trainer: Trainer, rows: Positions, place: str) -> Model:
        """As `Trainer.fit_rows`."""
        fit = self._sampled(trainer, rows, (0, 0), place)
        if fit.is_nested:
            fit.read_earlier({})
        self._train([fit])
        return fit.model  # type: ignore[return-value]

    def _fold_fits(self, plan: Plan, trainer: Trainer) -> Iterator[FoldFit]:
        nuisance = trainer.nuisance
        for repeat, fold in plan.folds:
            rows = plan.partitions[repeat].train(fold, nuisance.rows, nuisance.sequential)
            if len(rows) and not plan.is_idle(nuisance, repeat, fold):
                yield self._sampled(trainer, rows, (repeat, fold), plan.place(repeat, fold))

    def _sampled(
        self, trainer: Trainer, rows: Positions, fold: tuple[int, int], place: str
    ) -> FoldFit:
        drawn = self.sampler.draw(trainer, rows, by := _trained_by(trainer), fold)
        used, available = (RowSet(e, self.source.count, trainer.counted) for e in (drawn, rows))
        return FoldFit(trainer, fold, trainer.nuisance.label(place), by, used, available)

    def _train(self, fits: Sequence[FoldFit]) -> None:
        queues: dict[str, list[FoldFit]] = {by: [] for by in TRAIN}
        for fit in fits:
            target = fit.target(rows := fit.rows.positions())
            fit.model = fit.trainer.constant(target, rows)
            if fit.model is None and fit.trained_by == "client":
                with naming(fit.label):
                    fit.model = fit.trainer.fit_to(Block(rows), target, fit.extra)
            elif fit.model is None:
                queues[fit.trained_by].append(fit)
        for by, queue in queues.items():
            if queue:
                TRAIN[by](queue)
            if by == "worker":  # the copies share their learners, which are refitted in place
                queues["sums"] += [replace(e, rows=e.available) for e in queue if e.can_refit]
        self.source.training.extend(fit.record() for fit in fits)


def _trained_by(trainer: Trainer) -> str:
    if not isinstance(trainer.nuisance.features.selected, Partitioned):
        return "client"
    if hasattr(type(trainer.learner), "fit_by_sums") and trainer.nuisance.target is not None:
        return "sums"
    return "cluster" if takes_collections(trainer.learner) else "worker"


def _stages(nuisances: Collection[Nuisance]) -> Iterator[list[Nuisance]]:
    depth: dict[str, int] = {}
    for each in nuisances:
        depth[each.name] = 1 + max((depth[name] for name in each.needs), default=-1)
    for level in sorted(set(depth.values())):
        yield [each for each in nuisances if depth[each.name] == level]
