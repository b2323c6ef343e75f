"""Find whether an influence function may be zero, which leaves no normal interval.

The fitted φ is never exactly zero: it is then made of the errors in what was estimated. So look
for values that the data cannot tell from the fitted ones, and at which φ is zero. Those are
estimated numbers a few standard errors away, or simpler regressions that predict as well.
"""

from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.catalogue import is_scored
from skeif.calculus.conditioning import event
from skeif.calculus.derivation import Derivation
from skeif.calculus.estimation import solve
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Node, Regression
from skeif.exceptions import warn
from skeif.utils.arrays import Array

MOST_ERRORS = 3.3  # in standard errors: one or two true zeros lie further in under 1 of 200 samples
NEGLIGIBLE = 0.02  # of the fitted φ's spread
NUDGE = 0.02  # of a difference quotient, in standard errors
PROBE_ROWS = 2000
Readings = dict[Regression, Array]


def warn_if_vanishing(derivation: Derivation, fitted: Evaluator) -> None:
    """Warn if φ is zero for numbers or regressions that fit the data as well as the `fitted`."""
    with np.errstate(all="ignore"):
        vanishes = _zero_nearby(derivation, fitted) or _zero_if_simpler(derivation, fitted)
    if vanishes:
        warn(
            "The influence function of this expression vanishes at values that the data cannot rule "
            "out, as for the square of a mean of zero, a product of two null effects, or a variance "
            "of effects that do not vary. The estimate is then not normal, and its interval and "
            "p-value cannot be trusted. Test the parts on their own: the mean, each effect, or "
            "the effect's slopes with EffectModification."
        )


def _centred(influence: Array, weights: Array) -> Array:
    """The influence about its mean, scaled so that its norm is its spread."""
    return (influence - np.average(influence, weights=weights)) * np.sqrt(weights / weights.sum())


def _zero_nearby(derivation: Derivation, evaluator: Evaluator) -> bool:
    """Search for a zero of φ around the numbers inside the estimand, by Gauss–Newton steps.

    They are moved by tilting the rows' weights, so that all that depends on them moves too.
    """
    inner, sample = list(derivation.steps)[:-1], evaluator.data.sample
    if not inner:
        return False
    influences = solve(derivation, "one_step", evaluator).influences
    basis = np.column_stack([influences[each] for each in inner])
    if not np.isfinite(basis).all():
        return False
    basis /= np.where((sizes := basis.std(axis=0)) > 0, sizes, 1)
    # Each column of `tilts` moves the numbers by an independent error of one standard deviation.
    variances, vectors = np.linalg.eigh(sample.estimate(np.zeros(len(inner)), basis).covariance)
    axes = (vectors * np.sqrt(np.abs(variances)))[:, variances > 1e-9 * variances.max()]
    moments = (basis.T * sample.weights) @ basis / len(sample)
    tilts = basis @ (np.linalg.pinv(moments, 1e-9, hermitian=True) @ axes)

    def at(errors: Array) -> Array:
        weights, data = sample.weights * np.exp(tilts @ errors), copy(evaluator.data)
        data.sample = replace(sample, design=sample.design.weighted(weights / weights.mean()))
        solved = solve(derivation, "one_step", replace(evaluator, data=data))
        return _centred(solved.influences[derivation.root], sample.weights)

    errors, current = np.zeros(axes.shape[1]), _centred(influences[derivation.root], sample.weights)
    spread, nudges = np.linalg.norm(current), NUDGE * np.eye(len(errors))
    for _ in range(8 if spread and len(errors) else 0):
        slopes = np.column_stack([(at(errors + each) - current) / NUDGE for each in nudges])
        if not np.isfinite(slopes).all():
            return False
        # A direction that hardly changes φ must not use up the standard errors allowed.
        errors = errors - np.linalg.lstsq(slopes, current, rcond=0.05)[0]
        if not np.linalg.norm(errors) <= MOST_ERRORS:
            return False
        before, current = np.linalg.norm(current), at(errors)
        if np.linalg.norm(current) < NEGLIGIBLE * spread:
            return True
        if not np.linalg.norm(current) < 0.9 * before:
            return False
    return False


def _zero_if_simpler(derivation: Derivation, fitted: Evaluator) -> bool:
    """Try simpler regressions. Whether φ is then zero shows on a few rows; how they fit, on all."""
    targets = {each.target for each in nodes.walk(derivation.root) if isinstance(each, Regression)}
    if not targets:
        return False
    rows = np.flatnonzero(fitted.weights)
    if len(rows) > PROBE_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, PROBE_ROWS, replace=False))
    own = {column: values[rows] for column, values in fitted.predicted.items()}
    probe = replace(fitted, predicted=own, rows=rows, known={})
    fitted, families = replace(fitted, known={}), defaultdict(list)
    for node in fitted.names:
        if isinstance(node, Regression) and node.target in targets:
            families[node.target].append(node)

    def spread(changed: Readings) -> float:
        columns = {fitted.names[node]: values for node, values in changed.items()}
        evaluator = replace(probe, predicted=own | columns, known={})
        plug_ins: dict[Node, Any] = {each: evaluator(each) for each in list(derivation.steps)[:-1]}
        influence = solve(derivation, "one_step", evaluator, plug_ins).influences[derivation.root]
        return float(np.linalg.norm(_centred(influence, evaluator.weights)))

    threshold = NEGLIGIBLE * spread({})
    groups = [[family] for family in families.values()]
    groups += [list(families.values())] if len(families) > 1 else []
    for group in groups:
        for form in ("constant", "parallel", "equal"):
            if spread(dict(_simpler(group, form, probe))) < threshold and not _fit_worse(
                dict(_simpler(group, form, fitted)), fitted
            ):
                return True
    return False


def _simpler(
    families: list[list[Regression]], form: str, evaluate: Evaluator
) -> Iterator[tuple[Regression, Array]]:
    """Each target's regressions as constants, as parallel functions, or as one and the same."""
    for family in families:
        means = {each: evaluate.average(evaluate(each)) for each in family}
        if form == "constant":
            yield from ((each, np.full(len(evaluate.weights), means[each])) for each in family)
            continue
        # The function is that of the regression on the fewest variables, which all others hold.
        least = [
            each
            for each in family
            if all(nodes.holds(other.given, v) for other in family for v in each.given)
        ]
        if least and all(map(is_scored, family)):  # only the data can say that readings differ
            shares = [evaluate.average(evaluate.rows_of(event(e.settings))) + 1e-9 for e in least]
            common = np.average([evaluate(each) for each in least], axis=0, weights=shares)
            gaps = {each: means[each] - evaluate.average(common) for each in family}
            yield from ((each, common + gaps[each] * (form == "parallel")) for each in family)


def _fit_worse(simpler: Readings, evaluate: Evaluator) -> bool:
    """Whether the squared error clearly falls on the way from `simpler` to the fitted values."""
    gains: Any = 0.0
    for node in filter(is_scored, simpler):
        target, among = evaluate.rows_of(node.target), evaluate.rows_of(event(node.settings))
        residual, step = target - simpler[node], (evaluate(node) - simpler[node]) / 2
        gain = among * (residual**2 - (residual - step) ** 2)
        gains = gains + gain / (evaluate.average((target - evaluate.average(target)) ** 2) or 1.0)
    mean = evaluate.data.sample.mean(np.broadcast_to(gains, len(evaluate.weights)))
    return not mean.value <= 3 * mean.stderr
