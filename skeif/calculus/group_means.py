"""Find the means of groups that an expression adds up, so that it gets its named class's interval."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from skeif.calculus import estimation, nodes
from skeif.calculus.conditioning import event
from skeif.calculus.derivation import Derivation, derive
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Mean, Node
from skeif.inference import Estimate
from skeif.inference.sources import Sources, added
from skeif.nuisances.group_means import group_sources
from skeif.utils.arrays import binary_limits

MOST_TERMS = 50


def sources_of(derivation: Derivation, method: str, evaluator: Evaluator) -> Sources:
    """Those of a sum of plain means and of arms' adjusted means. Any other expression has none."""
    terms = list(_terms(derivation.root, 1.0))
    targets = [_target(mean, derivation) for mean, _ in terms]
    if None in targets or len(terms) > MOST_TERMS:
        return {}
    sample, by_target = evaluator.data.sample, defaultdict(list)
    for target, (mean, factor) in zip(targets, terms, strict=True):
        by_target[target].append((derive(mean, derivation.levels), factor))

    def estimate(parts: tuple[Derivation, ...], position: int) -> Estimate:
        values, influences = estimation.solve(part := parts[position], method, evaluator)
        return sample.estimate(values[part.root], influences[part.root])

    found: list[tuple[Sources, float]] = []
    for target, own in by_target.items():
        assert target is not None
        (parts, factors), values = zip(*own, strict=True), evaluator.rows_of(target)
        two = binary_limits(values[sample.weights > 0])
        two = (0.0, 1.0) if np.isin(values, (0, 1)).all() else two
        weights = [evaluator.rows_of(_weight(part)) for part in parts]
        sources = group_sources(sample, partial(estimate, parts), weights, values, two)
        found += zip(sources, factors, strict=True)
    return added(found)


def _terms(node: Node, factor: float) -> Iterator[tuple[Node, float]]:
    """The means that a number is a sum of, each with its factor. Constants are left out."""
    if isinstance(node, nodes.Sum):
        for term, own in node.terms:
            yield from _terms(term, factor * own)
    elif not isinstance(node, Mean) or node.settings:
        yield from () if isinstance(node, nodes.Constant) else [(node, factor)]
    elif not node.target.free:
        yield from _terms(node.target, factor)
    elif isinstance(node.target, nodes.Sum) and node.target.fitted:
        for term, own in node.target.terms:
            yield from _terms(Mean(term), factor * own)
    else:
        yield node, factor


def _target(mean: Node, derivation: Derivation) -> Node | None:
    """What a term is the mean of: in a group, or in everyone if they were in an arm."""
    if not isinstance(mean, Mean):
        return None
    inner = mean.target
    if isinstance(inner, nodes.Regression) and not mean.settings:
        levels = [
            variable in derivation.levels and not level.free for variable, level in inner.settings
        ]
        if inner.along or not levels or not all(levels):
            return None
        inner = inner.target
    return None if inner.estimated else inner


def _weight(part: Derivation) -> Node:
    """The weight of each row's own value in a term, but for a constant factor."""
    assert isinstance(part.root, Mean)
    if corrections := part.steps[part.root].corrections:
        return corrections[0].adjoint
    return event(part.root.settings)
