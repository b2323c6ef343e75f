"""What a fitted expression divides by, what it warns of, and what it is tested against."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.algebra import is_threshold, number, subtract
from skeif.calculus.catalogue import is_scored
from skeif.calculus.conditioning import event
from skeif.calculus.derivation import Derivation
from skeif.calculus.estimation import solve
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import ONE, Node, Regression
from skeif.calculus.observations import distinct_values
from skeif.calculus.printing import Text
from skeif.calculus.slopes import gradient, read_move
from skeif.checks import overlap
from skeif.checks.overlap import ends_abruptly, off_support
from skeif.data import Sample, Variable
from skeif.exceptions import OverlapWarning, SkeifWarning, warn
from skeif.inference.display import listed
from skeif.inference.quantiles import warn_if_irregular
from skeif.nuisances import propensity
from skeif.utils.arrays import Mask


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


class Divisor(NamedTuple):
    """The `chance` of an event that happens in the rows `met`, out of those `among` if not all."""

    chance: Regression
    met: Mask
    among: Mask | None


def find_divisors(used: Iterable[Node], evaluate: Evaluator) -> dict[Node, Divisor]:
    """Each regression of a 0/1 function of the data, or one minus it, that has a negative power."""
    divisors = {}
    products = (node for node in used if isinstance(node, nodes.Product))
    for base in dict.fromkeys(f for each in products for f, power in each.factors if power < 0):
        chance = base if isinstance(base, Regression) else subtract(ONE, base)
        if not isinstance(chance, Regression) or chance.target.estimated or chance.slope:
            continue
        values = evaluate.rows_of(chance.target)
        met = values == (chance == base)
        if not (np.isin(values, (0, 1)).all() and met.any()):
            continue
        if chance != base or not isinstance(chance.target, nodes.Indicator):
            happens = nodes.Indicator(np.equal, chance.target, number(chance == base))
            chance = replace(chance, target=happens, along=None)
        divisors[base] = Divisor(chance, met, None)
        if chance.settings and is_scored(chance):
            among = evaluate.rows_of(event(chance.settings)) > 0
            if (met & among).any():
                divisors[base] = Divisor(chance, met & among, among)
    return divisors


def clip_limits(
    divisors: Mapping[Node, Divisor], sample: Sample, clip: propensity.Clip
) -> dict[Node, tuple[float, float]]:
    """Each chance's floor and, if its complement has a floor too, the ceiling that goes with it."""
    if clip is None:
        return {}
    floors = {b: propensity.floor_for(clip, sample, d.met, d.among) for b, d in divisors.items()}
    found = {base: (floor, np.inf) for base, floor in floors.items()}
    for (base, own), (partner, other) in permutations(divisors.items(), 2):
        alike = replace(own.chance, target=other.chance.target) == other.chance
        if alike and np.all((own.met ^ other.met) == (True if own.among is None else own.among)):
            found[base] = floors[base], 1 - floors[partner]
    return found


def warn_of_divisors(
    divisors: Mapping[Node, Divisor], evaluate: Evaluator, clip: propensity.Clip, write: Text
) -> None:
    """Warn once, of the first probability that is too often too small."""
    sample = evaluate.data.sample
    for base, each in divisors.items():
        what = write(each.chance).removeprefix("P(").removesuffix(")").replace(" | ", " given ")
        rest = ~each.met & (True if each.among is None else each.among)
        with np.errstate(divide="ignore", invalid="ignore"):
            weights, arms = sample.weights / evaluate.divisor(base), (each.met, rest)
        if overlap.warn_of_overlap(sample, evaluate(base), weights, each.met, arms, clip, what):
            return
