"""What a fit of strategies says that it read, and the question that it answers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from skeif.base.words import Words
from skeif.data.panel import Carried, periods_read
from skeif.data.timeline import period_text
from skeif.estimands.strategies.studies import StrategySample
from skeif.inference.description import Question
from skeif.inference.display import label_text, listed


def read_back(fit: Any, sample: Any) -> Mapping[str, str]:
    histories, long = sample.histories, sample.panel.long
    lines = {"time": periods_read(long), "histories": histories.endings()}
    if histories.by_dose:
        doses = np.column_stack([each.values for each in histories.as_learned])[histories.at_risk]
        kind = f"{len(levels)} values" if (levels := long["treatment"].levels) else "continuous"
        lines["dose"] = f"{kind}, from {doses.min():.4g} to {doses.max():.4g}, read as a number"
    if histories.competing.any() or fit.cause != 1:
        name, codes = long.outcome.name, sample.panel.wide(long.y)[histories.competing]
        others = listed([f"{code:g}" for code in np.unique(codes)], 8)
        lines["event"] = f"{name} = {fit.cause}" + f"; competing: {name} = {others}" * bool(others)
    if sample.known:
        lines["propensity"] = "known in every period"
    if changes := list(_changes(sample)):
        lines["strategies"] = "; ".join(changes)
    if fit.outcome != "final":
        lines["curves"] = _curves(sample)
    if filled := list(map(Carried(sample.panel).name, histories.carried)):
        lines["blanks"] = f"in {listed(filled, 5)}, filled from the unit's earlier rows"
    return lines


def _changes(sample: StrategySample) -> Iterator[str]:
    """How much each strategy that starts from the unit's own treatment changes it."""
    histories, at_risk = sample.histories, sample.histories.at_risk
    for name, steps in sample.assigned.items():
        kinds = {step.kind for step in steps}
        if kinds == {"natural"}:
            yield f"{label_text(name)} is the natural course"
        elif kinds != {"level"}:
            pairs = zip(steps, histories.as_learned, strict=True)
            moves = np.column_stack([step.given - own.values for step, own in pairs])[at_risk]
            text = f"{label_text(name)} changes {np.mean(moves != 0):.0%} of the rows"
            if histories.by_dose and moves.any():
                text += f", by {moves[moves != 0].mean():+.3g} on average"
            yield text


def _curves(sample: StrategySample) -> str:
    histories = sample.histories
    count, between = len(histories.read), len(histories.read) - len(sample.horizons)
    text = f"{count} period{'s' * (count > 1)}, in curves_"
    if between:
        text += f"; {between} of them with interpolated regressions"
    if not histories.of_events:
        if gaps := int(np.sum(histories.at_risk & ~histories.observed)):
            text += f"; {gaps:,} missing outcome{'s' * (gaps > 1)} adjusted for"
        text += "; earlier outcomes are in the history only as covariates"
    return text


def question(fit: Any, words: Words) -> Question:
    sample: Any = words.sample
    end = f"{sample.panel.long['time'].name} {period_text(sample.panel.periods[-1])}"
    mean, treatment = f"{words.mean} at {end}", words.treatment
    if fit.outcome == "event":
        event = words.event if sample.outcome.levels else f"{words.y} = {fit.cause}"
        mean = f"risk of {event} by the end of {end}"

    def named(name: Any) -> str:
        if fit.strategies is None:
            return f"{words.arm(name)} throughout"
        natural = all(step.kind == "natural" for step in sample.assigned[name])
        return f"the strategy {label_text(name)}" + " (the natural course)" * natural

    causes = "dropout" if sample.known else f"the next {treatment} or dropout"
    assumptions = {
        "No hidden confounding (sequential exchangeability)": "In each period, the history that "
        f"the learners see must capture every common cause of {words.y} and {causes}."
        + f" The given probabilities of {treatment} must be those of the design."
        * bool(sample.known),
        "Order in time": f"A row's covariates must be measured before its {treatment}.",
        "Overlap (positivity)": "Units with every history must have had some probability of "
        "following the strategy and staying in the study.",
    }
    if any(step.kind == "modified" for steps in sample.assigned.values() for step in steps):
        assumptions["Modified treatments"] = (
            f"The history must also capture every common cause of {treatment} and its later "
            "values. A modified treatment must be one that units with the same history do get."
        )
    if sample.histories.competing.any():
        assumptions["Competing events"] = (
            "They go on happening under each strategy, and the history must capture their common "
            f"causes with {causes} too. A strategy can lower the risk by bringing them on sooner."
        )
    return Question(
        "Mean outcome under treatment strategies",
        f"What would the {mean} be if everyone followed each strategy for {treatment}, and "
        "nobody dropped out?",
        mean,
        [f"Under {named(name)}, the {mean}" for name in words.labels or ()],
        population="everyone in the population that the units were drawn from",
        labels="strategy",
        estimator="the sequentially doubly robust (SDR) estimator",
        assumptions=assumptions | words.well_defined(),
    )
