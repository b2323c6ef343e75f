"""Warn of an effect that rests on too few treated clusters for its interval to hold."""

from skeif.data import Sample
from skeif.data.probe import varies_within
from skeif.design.sampling import Design
from skeif.exceptions import warn
from skeif.utils.arrays import Array, effective_size
from skeif.utils.projection import is_nested

FEW_CLUSTERS = 8  # effective ones, below which an uncorrected 95% interval covers under 90%
UNCORRECTED = (
    "The standard error of a survey or of two-way clusters does not allow for that, so the interval "
    "can be far too narrow. To get one that does, fit with only sample_weight and one column of "
    "clusters, which gives each cluster a label of its own."
)


def way_out(noun: str) -> str:
    return (
        f"Rank the estimate among placebo estimates that give the same treatment to each other "
        f"{noun} in turn, which assumes that all are equally noisy. Or find a second such {noun}."
    )


def warn_of_one_cluster(sample: Sample, role: str) -> bool:
    """Warn if only one cluster sets a numeric role apart, in any way of clustering, and say so."""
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
            return True
    return False


def warn_if_uncorrected(design: Design, shares: Array, what: str) -> bool:
    """Warn if few of a scheme's units hold the rows' `shares` of a contrast, and say so.

    Without a scheme the interval allows for their leverage. With one, its degrees of freedom count
    all the units, which is near enough only if these are a good part of them.
    """
    if design.scheme is None or not shares.any():
        return False
    for units in design.ways or [design.units]:
        few, every = (effective_size(each, units) for each in (shares, design.row_weights))
        if few < min(FEW_CLUSTERS, every / 3):
            warn(f"{what} rests on about {few:.0f} of the {design.unit}s. {UNCORRECTED}")
            return True
    return False
