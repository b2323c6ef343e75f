"""What a fitted expression warns of, besides overlap, and what it is tested against."""

from dataclasses import replace

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.algebra import is_threshold, subtract
from skeif.calculus.derivation import Derivation
from skeif.calculus.estimation import solve
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import ONE, Node
from skeif.calculus.observations import distinct_values
from skeif.calculus.printing import Text
from skeif.calculus.slopes import gradient, read_move
from skeif.checks.support import ends_abruptly, off_support
from skeif.data import Variable
from skeif.exceptions import OverlapWarning, SkeifWarning, warn
from skeif.inference.display import listed
from skeif.inference.quantiles import warn_if_irregular


def is_contrast(node: Node) -> bool:
    """Whether zero plainly means "no effect": a difference or a slope, or a multiple of one."""
    if isinstance(node, nodes.Mean):
        return is_contrast(node.target)
    if isinstance(node, nodes.Product):
        return any(power == 1 and is_contrast(factor) for factor, power in node.factors)
    if isinstance(node, nodes.Sum):
        if ONE in node.parts:
            return False
        return sum(scale for _, scale in node.terms) == 0 or all(map(is_contrast, node.parts))
    return isinstance(node, nodes.Regression) and node.slope


def is_ratio_of_outcomes(root: Node) -> bool:
    """Whether one mean of the outcome is divided by another."""

    def is_level(node: Node) -> bool:
        inside = isinstance(node, nodes.Mean | nodes.Regression) and is_level(node.target)
        return inside or node == nodes.OUTCOME

    products = (each for each in nodes.walk(root) if isinstance(each, nodes.Product))
    return any(
        {power > 0 for f, power in each.factors if is_level(f)} == {True, False}
        for each in products
    )


def warn_of_mass_points(
    derivation: Derivation, method: str, evaluator: Evaluator, write: Text
) -> None:
    """Warn where a quantile, or an estimated threshold, sits on tied values."""
    everything = nodes.walk(derivation.root)
    quantiles = [node for node in everything if isinstance(node, nodes.Quantile)]
    thresholds = list(filter(is_threshold, everything))
    if not quantiles and not thresholds:
        return
    values, influences = solve(derivation, method, evaluator)
    evaluate, sample = replace(evaluator, known=dict(values)), evaluator.data.sample
    laws = {target: evaluate.law(target) for target in {each.target for each in quantiles}}
    cases = [(write(each), laws[each.target], each.level, values[each]) for each in quantiles]
    unsteady = []
    for node in thresholds:
        if not distinct_values(evaluate.rows_of(subtract(*node.parts))):
            continue
        inside = [each for each in nodes.walk_inline(node) if isinstance(each, nodes.Scalar)]
        nudged = (
            values | {each: values[each] + side * sample.estimate(0, influences[each]).stderr}
            for each in inside
            for side in (-2, 2)
        )
        if any(np.any(replace(evaluator, known=known)(node) != evaluate(node)) for known in nudged):
            unsteady.append(write(node))
    threshold = (
        f"The threshold in {listed(unsteady, 3)} is within two standard errors of a mass point, so "
        "another sample could move all those rows across it. The interval ignores that. Give the "
        "threshold as a number."
    )
    warn_if_irregular(cases, also=[threshold] if unsteady else [])


def warn_of_support(derivation: Derivation, evaluate: Evaluator, write: Text) -> None:
    """Warn where a shift leaves the data, or a slope has weight at an abrupt end of its range."""
    sample, found = evaluate.data.sample, {}
    for each in (each for step in derivation.steps.values() for each in step.corrections):
        for riesz in nodes.walk_inline(each.direction):
            if not isinstance(riesz, nodes.Riesz) or riesz.settings or riesz.slope:
                continue
            move = read_move(riesz)
            assert move is not None
            name = write(riesz.variable)
            axis = Variable(write(move.coordinate), evaluate.rows_of(move.coordinate))
            if move.shift is not None:
                if cause := off_support(sample, axis, move.shift, evaluate(riesz)):
                    found[riesz] = (
                        f"The shift of {name} leaves the data: it {cause}. There the estimate rests "
                        "on extrapolation, and the interval may miss. Use a smaller shift."
                    )
                continue
            # The direction is w · α − ∂w, so its derivative in α is the weight w.
            weight = gradient(each.direction, lambda node: node.fitted)[riesz]
            if any(ends_abruptly(sample, axis, side, evaluate.rows_of(weight)) for side in (-1, 1)):
                found[riesz] = (
                    f"The density of {name} does not vanish at the ends of its range, nor does the "
                    "weight of the slope. There the estimate rests on the regression alone, and the "
                    "interval may miss. Multiply by a weight that falls to zero at the boundary."
                )
    for riesz, message in found.items():
        warn(message, OverlapWarning if riesz.move else SkeifWarning)
