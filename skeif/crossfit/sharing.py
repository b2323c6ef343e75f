"""Cross-fit for one of several outcomes, with the nuisances that ignore it fitted only once."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import methodcaller

import numpy as np

from skeif.crossfit.nuisance import Nuisance
from skeif.crossfit.plan import Models
from skeif.data import Sample
from skeif.design.folds import Partition
from skeif.utils.arrays import Array

Fits = tuple[list[dict[str, Array]], Models]


def fit_sharing(
    fit: Callable[[Sequence[Nuisance]], Fits],
    nuisances: Sequence[Nuisance],
    sample: Sample,
    partitions: Sequence[Partition],
) -> Fits:
    """What `fit(nuisances)` gives."""
    shared = sample.shared
    needed = {name for each in nuisances for name in each.needs}
    common = [e for e in nuisances if shared.active and e.name not in needed and _is_plain(e)]
    if not (common := [each for each in common if each.target is not sample.y]):
        return fit(nuisances)
    predictions, models = fit([each for each in nuisances if each not in common])
    for each in common:
        inputs = [each.target, each.rows, each.predict_rows, each.features.covariates]
        inputs += [each.features.columns, each.columns, *(each.known or {}).values()]
        inputs += [partitions, sample.sample_weight, sample.clusters]
        columns, own = shared.once(("nuisance", each.name), inputs, partial(fit, [each]))
        predictions = [one | more for one, more in zip(predictions, columns, strict=True)]
        models |= own
    return predictions, {each.name: models[each.name] for each in nuisances if not each.known}


def _is_plain(nuisance: Nuisance) -> bool:
    """Whether its arrays alone decide its outputs. A function might hold the outcome unseen."""
    readers = (nuisance.outputs or {}).values()
    return (
        isinstance(nuisance.target, np.ndarray)
        and not (nuisance.needs or nuisance.fit_params or nuisance.features.roles)
        and all(isinstance(each, methodcaller) for each in readers)
    )
