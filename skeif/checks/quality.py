"""Judge out-of-fold predictions: against a constant and, for probabilities, by their calibration.

A fault is named only if it is large enough to matter, and clear beyond the noise of the sample.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from skeif.adapters.estimators import classifies
from skeif.crossfit.nuisance import Loss, LossWithBaseline, Nuisance, Predictions
from skeif.data import Sample
from skeif.design.variance import Variance
from skeif.exceptions import LearnerWarning, warn
from skeif.inference.display import listed
from skeif.inference.intervals import critical_value
from skeif.utils.arrays import Array, Mask, pick

MOST_ROWS = 25_000  # a fault that is large enough to matter shows on this many
ALPHA = 0.002
# How many times a constant's loss is too much. A random forest that finds nothing stays near these.
LOG_RATIO, SQUARED_RATIO = 1.15, 1.4
# Predictions of unknown origin get less room: made for other data, they may lose only a little.
FOREIGN_RATIO = 1.05
LOG_ODDS_GAP = 0.25  # between the mean probability and the observed share
MISCALIBRATED_SHARE = 0.25  # of the squared error, which recalibration would remove
CERTAIN, CERTAIN_AND_WRONG = 0.01, 0.015
BINS = 10
LOSS_NAMES = {"squared": "squared error", "log": "log loss", None: "loss"}

# A loss with that of a constant, and the words for it if it is clearly worse.
Verdict = tuple[tuple[float, float], str | None]


class Fault(NamedTuple):
    name: str
    text: str
    foreign: bool
    calibration_repairs: bool
    miscalibrated: bool


class _Rows:
    """The rows that judge one loss: those with weight or, of very many, a fixed random part."""

    def __init__(self, sample: Sample, among: Mask | None) -> None:
        count = len(sample)
        share = 1.0 if among is None else np.count_nonzero(among) / count
        share *= 1.0 if sample.sample_weight is None else np.count_nonzero(sample.weights) / count
        if share * count > 2 * MOST_ROWS:  # random steps, which no order of the rows can match
            steps = np.random.default_rng(0).geometric(
                MOST_ROWS / share / count, int(1.1 * MOST_ROWS / share)
            )
            rows = np.cumsum(steps) - 1
            rows = rows[rows < count]
        else:
            rows = np.arange(count) if among is None else np.flatnonzero(among)
        rows = rows if among is None else rows[among[rows]]
        self.positions = rows = rows[sample.weights[rows] > 0]
        self.weights = sample.weights[rows] / (sample.weights[rows].sum() or 1.0)
        self.design = sample.design.subset(rows)
        self.n_units = self.design.n_units if len(rows) else 0

    def mean(self, values: Array) -> float:
        return float(self.weights @ values)

    def clearly_positive(self, values: Array) -> bool:
        """Whether the mean of `values` is above zero beyond noise."""
        mean = self.mean(values)
        influence = len(values) * self.weights * (values - mean)
        stderr = Variance(self.design, influence).stderr[0]
        return bool(mean > critical_value(ALPHA, self.n_units - 1) * stderr)


def warn_of_poor_predictions(
    nuisances: Sequence[Nuisance],
    sample: Sample,
    predicted: Predictions,
    foreign: Collection[str] = (),
    skipped: Collection[str] = (),
    calibrate: bool | None = None,
) -> dict[str, tuple[float, float]]:
    """Warn once of all the nuisances that predict worse than a constant, or are miscalibrated.

    The `foreign` columns came with no record of their origin, and the `skipped` have been warned
    of. `calibrate` says whether class probabilities are calibrated before use: None if they cannot be.
    Returns each loss that was judged, with that of a constant on the same rows.
    """
    compared: dict[str, tuple[float, float]] = {}
    faults: list[Fault] = []
    with np.errstate(all="ignore"):
        for nuisance in nuisances:
            if not any(column in skipped for column in nuisance.columns):
                faults += _faults(nuisance, sample, predicted, foreign, calibrate, compared)
    if faults:
        _warn_of(faults)
    return compared


def _warn_of(faults: Sequence[Fault]) -> None:
    found = [
        f"The {f.name} {'given in predictions' if f.foreign else 'model'} {f.text}." for f in faults
    ]
    advice = ["The estimate may be biased, and its interval may miss."]
    if any(each.foreign for each in faults):
        advice.append(
            "Were those predictions made for another treatment, instrument or outcome, or for rows "
            "in another order? Drop such columns from predictions, so that they are fitted anew."
        )
    if any(each.miscalibrated and not each.foreign for each in faults):
        advice.append("Leave out class weights and resampling, or use CalibratedClassifierCV.")
    if not all(each.foreign for each in faults):
        advice.append("Regularise a learner that overfits, or use the default learner.")
    if any(each.calibration_repairs for each in faults):
        advice.append("Setting calibrate=True repairs probabilities that rank the rows well.")
    more = [f"So it is with {listed([f.name for f in faults[3:]], 5)}."] if faults[3:] else []
    warn(" ".join([*found[:3], *more, *advice]), LearnerWarning)


def _faults(
    nuisance: Nuisance,
    sample: Sample,
    predicted: Predictions,
    foreign_columns: Collection[str],
    calibrate: bool | None,
    compared: dict[str, tuple[float, float]],
) -> Iterator[Fault]:
    target: Any = nuisance.target
    if callable(target) and nuisance.scored:
        target = nuisance.target_at(np.arange(len(sample)), predicted)
    for name, loss in nuisance.scored.items():
        columns, rows = nuisance.compared_by(loss), _Rows(sample, loss.rows)
        foreign = all(column in foreign_columns for column in columns or nuisance.columns)
        repairable = bool(nuisance.n_classes) and calibrate is not None
        if rows.n_units < 3 or (repairable and calibrate and not foreign):
            continue
        worse = miscalibrated = None
        if isinstance(loss, LossWithBaseline):
            compared[name], worse = _against_baseline(loss, predicted, rows)
        elif columns and (len(columns) == 1 or len(columns) == nuisance.n_classes):
            values = [predicted[c][rows.positions] for c in columns]
            observed, many = target[rows.positions], len(columns) > 1
            events = [observed == j for j in range(len(columns))] if many else [observed]
            if repairable and calibrate and _ranks(values[-1], events[-1], rows):
                continue
            if np.ptp(observed) <= 1e-9 * np.abs(observed).max():
                continue
            if foreign and not any(map(np.ptp, values)):  # set by hand, to switch a model off
                continue
            compared[name], worse = _against_constant(
                loss, columns, predicted, target, rows, foreign
            )
            if (foreign and not callable(nuisance.target)) or _is_treatment_classifier(
                nuisance, sample
            ):
                pairs = list(zip(values, events, strict=True))[len(columns) == 2 :]
                texts = (_miscalibration(v, 1.0 * e, nuisance, rows, not foreign) for v, e in pairs)
                miscalibrated = next(filter(None, texts), None)
        if text := ", and ".join(filter(None, [worse, miscalibrated])):
            yield Fault(name, text, foreign, repairable and not calibrate, bool(miscalibrated))


def _is_treatment_classifier(nuisance: Nuisance, sample: Sample) -> bool:
    """Whether it gives probabilities that weight the rows. Those of the outcome only lend precision."""
    target = nuisance.target
    if not (isinstance(target, np.ndarray) and nuisance.classes and classifies(nuisance.learner)):
        return False
    if nuisance.n_classes:
        return True
    # A function of the outcome, such as Y <= y, is 1 on one side of a threshold.
    event, y = target[:MOST_ROWS] == nuisance.classes[1], sample.y[:MOST_ROWS]
    if event.all() or not event.any():
        return target is not sample.y
    return not (y[event].min() > y[~event].max() or y[event].max() < y[~event].min())


def _against_baseline(loss: LossWithBaseline, predicted: Predictions, rows: _Rows) -> Verdict:
    losses = loss.pointwise(predicted, None)
    excess, own = (losses - loss.baseline(predicted))[rows.positions], losses[rows.positions]
    pair = rows.mean(own), rows.mean(own - excess)
    if rows.mean(excess) > loss.margin and rows.clearly_positive(excess):
        return pair, _worse("loss", *pair)
    return pair, None


def _against_constant(
    loss: Loss,
    columns: Sequence[str],
    predicted: Predictions,
    target: Array,
    rows: _Rows,
    foreign: bool,
) -> Verdict:
    def losses(outputs: Mapping[str, Any]) -> Array:
        # A loss of no declared kind may hold arrays of all the rows, or read other outputs.
        if loss.kind is None:
            whole = {name: np.broadcast_to(each, len(target)) for name, each in outputs.items()}
            return loss.pointwise({**predicted, **whole}, target)[rows.positions]
        some = {c: np.broadcast_to(outputs[c], len(target))[rows.positions] for c in columns}
        return loss.pointwise(some, observed)

    observed, many = target[rows.positions], len(columns) > 1
    means = {c: rows.mean(observed == code if many else observed) for code, c in enumerate(columns)}
    constant, own = losses(means), losses({each: predicted[each] for each in columns})
    squared = loss.kind != "log"
    ratio = FOREIGN_RATIO if foreign else SQUARED_RATIO if squared else LOG_RATIO
    # One probability of zero would otherwise be all of the log loss, and all of its noise.
    capped = own if squared else np.minimum(own, constant.max() + np.log(1e3))
    # Out of fold, even a constant loses to the mean of all the units, if they are few.
    pair = rows.mean(own), rows.mean(constant)
    allowed = (ratio + 2.5 / rows.n_units) * pair[1]
    if rows.mean(capped) > allowed and rows.clearly_positive(capped - constant):
        return pair, _worse(LOSS_NAMES[loss.kind], *pair)
    return pair, None


def _worse(kind: str, loss: float, constant: float) -> str:
    return (
        f"predicts worse than a constant (its out-of-fold {kind} is {loss:.3g}, against "
        f"{constant:.3g})"
    )


def _ranks(probability: Array, event: Array, rows: _Rows) -> bool:
    """Whether calibration has something to work with: the probability rises with the event."""
    centred = probability - rows.mean(probability)
    return centred.std() < 0.02 or rows.clearly_positive(centred * (event - rows.mean(event)))


def _miscalibration(
    values: Array, target: Array, nuisance: Nuisance, rows: _Rows, fitted: bool
) -> str | None:
    """How the predictions differ from the target's mean among the rows that were given them."""
    if nuisance.classes and not nuisance.n_classes:
        lower, upper = nuisance.classes
        values, target = ((each - lower) / (upper - lower) for each in (values, target))
    residual, expected, found = target - values, rows.mean(values), rows.mean(target)
    if nuisance.classes:
        if abs(logit(found) - logit(expected)) > LOG_ODDS_GAP and rows.clearly_positive(
            np.sign(found - expected) * residual
        ):
            return f"is miscalibrated (it predicts {expected:.1%} on average, for {found:.1%} observed)"
        # A calibrated model is that sure and wrong in under 1% of rows. A regressor may be surer.
        wrong = pick([1 - values, values], target) < CERTAIN
        bounded = values.min() >= 0 and values.max() <= 1
        if bounded and rows.clearly_positive(wrong - CERTAIN_AND_WRONG):
            return (
                f"is miscalibrated (in {rows.mean(wrong):.0%} of rows it gives what happened a "
                f"probability below {CERTAIN:.0%})"
            )
    # An honest regression may miss a curve, so its predictions are only tried against a line.
    correction = _by_bins if nuisance.n_classes or (fitted and nuisance.classes) else _by_line
    gain = correction(values, residual, rows) * residual
    share = rows.mean(gain) / (rows.mean(residual**2) or 1)
    # A model pooled over the arms may have the wrong slope within one, and is no stranger for that.
    large = share > (MISCALIBRATED_SHARE if correction is _by_bins else 1.6 * MISCALIBRATED_SHARE)
    large &= rows.mean(gain) > 0.02 * rows.mean((target - found) ** 2)
    if large and rows.clearly_positive(gain):
        return f"is miscalibrated (recalibration would remove {share:.0%} of its squared error)"
    return None


def _by_line(values: Array, residual: Array, rows: _Rows) -> Array:
    """The least-squares line of the residual on the prediction."""
    centred = values - rows.mean(values)
    return rows.mean(residual) + centred * rows.mean(centred * residual) / (
        rows.mean(centred**2) or 1
    )


def _by_bins(values: Array, residual: Array, rows: _Rows) -> Array:
    """The mean residual of rows with like predictions."""
    # Each half of the rows corrects the other, so that the gain is not that of fitting noise.
    bins = np.searchsorted(
        np.quantile(values[:: 1 + len(values) // 2000], np.arange(1, BINS) / BINS), values
    )
    half = rows.design.units % 2
    cells, size = 2 * bins + half, 2 * BINS
    totals = np.bincount(cells, rows.weights, size)
    gaps = np.bincount(cells, rows.weights * residual, size) / np.where(totals > 0, totals, 1)
    return gaps[cells ^ 1]
