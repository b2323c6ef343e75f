"""The fitted probabilities that a derivation divides by: their floors, and warnings of overlap."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.algebra import number, subtract
from skeif.calculus.catalogue import is_scored
from skeif.calculus.conditioning import event
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import ONE, Node, Regression
from skeif.calculus.printing import Text
from skeif.checks import overlap
from skeif.data import Sample
from skeif.nuisances import propensity
from skeif.utils.arrays import Mask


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
