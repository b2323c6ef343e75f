"""One `Estimate` from several fits' estimates: side by side, or pooled over imputations."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skeif.design.combinations import Imputations, Part, SeparateSamples
from skeif.inference import risks, sources
from skeif.inference.display import share_text
from skeif.inference.estimate import Estimate, with_sources
from skeif.inference.scale import Scale
from skeif.utils.arrays import Array


class PooledEstimate(Estimate):
    """An `Estimate` that was pooled over imputations."""

    _design: Imputations

    @property
    def missing_information(self) -> Any:
        """The share of the information that the gaps cost: a float, or one per label."""
        shares = self._design.variance(self._influence).missing_information
        return float(shares[0]) if self.labels is None else shares

    def summary(
        self, alpha: float = 0.05, *, joint: bool = False, fdr: bool = False
    ) -> pd.DataFrame:
        table = super().summary(alpha, joint=joint, fdr=fdr)
        share = share_text(self._design.variance(self._influence).from_gaps.max())
        lost = f"the gaps cause {'up to ' * (len(table) > 1)}{share} of the variance"
        pooled = {"imputations": f"{len(self._design.parts)}, pooled by Rubin's rules; {lost}"}
        table.attrs["heading"] = pooled | table.attrs["heading"]
        return table


def side_by_side(estimates: Mapping[Hashable, Estimate]) -> Estimate:
    """Independent estimates as one vector. A vector's entries are labelled (key, label)."""
    _refuse_sequential(estimates.values())
    labels: list[Hashable] = []
    parts, scales, made_of = [], [], []
    for key, each in estimates.items():
        own = [key] if each.labels is None else [(key, label) for label in each.labels]
        parts.append(_part(each, len(labels), np.ones(len(own))))
        labels += own
        scales += [each._scale[j] for j in range(len(own))]
        few = {risk: np.atleast_2d(slopes) for risk, slopes in _risks(each._sources).items()}
        made_of += [sources.taken(few, j) for j in range(len(own))]
    if len(set(labels)) < len(labels):
        raise ValueError(f"The labels {labels} are not all different. Rename the samples.")
    given = estimates.values()
    result = Estimate(
        np.hstack([each.value for each in given]),
        np.eye(len(labels)),
        labels,
        rows=SeparateSamples(len(labels), parts=parts),
        null=np.hstack([each.null for each in given]),
        one_sided=all(each._one_sided for each in given),
        limits=[np.hstack([each.limits[end] for each in given]) for end in (0, 1)],
    )
    result._scale = Scale.stack(scales)
    return with_sources(result, sources.stacked(made_of))


def pooled(estimates: Sequence[Estimate]) -> PooledEstimate:
    """Rubin's rules, on the scale of each entry's interval. The estimates must be `alike`."""
    _refuse_sequential(estimates)
    first = estimates[0]
    values = np.array([np.ravel(each.value) for each in estimates])
    stderrs = np.array([np.ravel(each.stderr) for each in estimates])
    value, deviations, stretches = _centred(first._scale, values, stderrs)
    parts = [_part(each, 0, stretch) for each, stretch in zip(estimates, stretches, strict=True)]
    lower, upper = zip(*(each.limits for each in estimates), strict=True)
    shape = np.shape(first.value)
    result = PooledEstimate(
        value.reshape(shape),
        np.eye(len(value)).reshape(-1, *shape),
        first.labels,
        rows=Imputations(len(value), parts=parts, deviations=deviations),
        null=first.null,
        one_sided=first._one_sided,
        limits=[np.min(lower, axis=0), np.max(upper, axis=0)],
    )
    result._scale = first._scale
    result._sources = risks.averaged([_risks(each._sources) for each in estimates])
    return result


def alike(first: Estimate, second: Estimate) -> bool:
    """Whether two estimates with the same labels have the same scale and the same test."""
    pairs = zip(vars(first._scale).values(), vars(second._scale).values(), strict=True)
    same_test = np.array_equal(first.null, second.null, equal_nan=True)
    return same_test and all(np.all(np.asarray(a) == np.asarray(b)) for a, b in pairs)


def _refuse_sequential(estimates: Iterable[Estimate]) -> None:
    if any(each._progress is not None for each in estimates):
        raise ValueError(
            "A sequential estimate's plan belongs to its own table. Combine the plain estimates, "
            "and call sequential on the result."
        )


def _centred(scale: Scale, values: Array, stderrs: Array) -> tuple[Array, Array, Array]:
    """The mean on the scale, each row's deviation from it, and what its errors are multiplied by.

    The last two are carried to the mean's own units, by the scale's slope there. An entry that is
    off its scale in any imputation, such as a risk of zero, is pooled plainly.
    """
    with np.errstate(all="ignore"):
        slopes = scale._slope(values, stderrs)
        on_scale = (np.abs(slopes) > 0).all(axis=0)
        linked = scale._linked(scale._base(values))
        base = np.where(scale.has("log"), np.exp(linked.mean(0)), special.expit(linked.mean(0)))
        mean = scale.origin + scale.unit * base
        slope = scale._slope(mean, 0.0)
        return (
            np.where(on_scale, mean, values.mean(axis=0)),
            np.where(
                on_scale, slope * (linked - linked.mean(axis=0)), values - values.mean(axis=0)
            ),
            np.where(on_scale, slope / slopes, 1.0),
        )


def _part(estimate: Estimate, start: int, stretch: Array) -> Part:
    entries = slice(start, start + len(stretch))
    return Part(estimate._design, entries, partial(_variance_of_sums, estimate, stretch))


def _variance_of_sums(estimate: Estimate, stretch: Array, weights: Array) -> Any:
    weights = stretch[:, None] * weights
    influence = estimate._influence.reshape(-1, len(stretch)) @ weights
    sums = Estimate(np.zeros(weights.shape[1]), influence, rows=estimate._design)
    made_of = {source: np.atleast_2d(slopes) for source, slopes in estimate._sources.items()}
    return with_sources(sums, sources.mapped(weights.T, made_of))._variance


def _risks(made_of: sources.Sources) -> sources.Sources:
    """The risks with few events, in an order that only their places in the estimate decide."""
    found = sources.of_kind(made_of, risks.Risk).items()
    return dict(sorted(found, key=lambda each: np.sign(each[1]).ravel().tolist()))
