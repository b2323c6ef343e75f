"""Warn of an effect that rests on one treated cluster, whose own noise nothing shows."""

from skeif.data import Sample
from skeif.data.probe import varies_within
from skeif.exceptions import warn
from skeif.utils.projection import is_nested


def way_out(noun: str) -> str:
    return (
        f"Rank the estimate among placebo estimates that give the same treatment to each other "
        f"{noun} in turn, which assumes that all are equally noisy. Or find a second such {noun}."
    )


def warn_of_one_cluster(sample: Sample, role: str) -> None:
    """Warn if only one cluster sets a numeric role apart, in any way of clustering."""
    counted, variable = sample.weights > 0, sample[role]
    values = variable.values[counted]
    for clusters in sample.design.ways:
        own = clusters[counted]
        effects = sample.variables.get("fixed_effects", ())
        changing = varies_within(values, own)
        if any(is_nested(each.values, clusters, sample.sample_weight) for each in effects):
            alone = changing.sum() == 1  # the clusters' own levels are taken out
        else:
            apart = (own[values != usual] for usual in (values.min(), values.max(), 0))
            alone = any(len(each) and each.min() == each.max() for each in apart)
        if alone:
            warn(
                f"The contrast in {variable.name} rests on one cluster. Nothing tells that cluster's "
                f"own noise from the effect, so no interval is valid. {way_out('cluster')}"
            )
            return
