"""The report of a `MultiOutcome`: what moved, what to doubt, and a row for each metric and arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skeif import tables
from skeif.diagnostics.influence import influential_rows
from skeif.diagnostics.reporting import blocks, checks, methods
from skeif.diagnostics.reporting.score_rows import (
    Axis,
    Row,
    as_watched,
    lift_axis,
    own_axis,
    rows_of,
)
from skeif.diagnostics.savings import compares_means
from skeif.inference.display import label_text, level_text, listed

MOST_NAMES, MOST_MOVED = 6, 3


@dataclass(frozen=True)
class Metric:
    name: str
    note: str
    rows: Sequence[Row]

    @property
    def axis(self) -> Axis:
        return own_axis(self.rows)


def content(fit: Any, X: Any, alpha: float, planned: float | None) -> dict[str, Any]:
    """What the template shows. All that the metrics share is read from the first one's fit."""
    first, *others = fit.estimators_.values()
    question, by_arm = first.description_.question, compares_means(first)
    qvalues = iter(as_watched(fit.result_, planned).summary(alpha, fdr=True)["qvalue"])
    metrics = [
        Metric(label_text(label), _note(each), rows_of(each, qvalues, alpha, planned))
        for label, each in fit.estimators_.items()
    ]
    rows = [row for metric in metrics for row in metric.rows]
    lifts, split = lift_axis(rows), checks.check_split(first)
    # A known propensity leaves nothing to doubt about overlap, and imbalance is then chance.
    shared = (
        [split]
        if split
        else [checks.check_overlap(first), checks.check_balance(first, _without_outcomes(fit, X))]
    )
    made = [each for each in shared if each is not None]
    label_name = question.label_name if first.labels_ is not None else ""
    if by_arm:
        label_name = first.description_.names["treatment"]
    alike = all(e.description_.question.assumptions == question.assumptions for e in others)
    return {
        "title": "Scorecard",
        "subject": _subject(first),
        "answer": _answer(metrics),
        "split": split,
        "notices": _notices(fit, [each for each in made if each is not split]),
        "metrics": metrics,
        "label_name": label_name,
        "lifts": lifts,
        "reach": f"{100 * lifts.right:g}%" if lifts else "",
        "has_means": by_arm,
        "has_tests": any(row.verdict for row in rows),
        "has_saved": bool(np.isfinite([row.saved for row in rows]).any()),
        "alpha": alpha,
        "level": level_text(alpha),
        "chance": level_text(1 - alpha),
        "planned": "" if planned is None else f"{planned:,.0f}",
        "skipped": [(label_text(label), reason) for label, reason in fit.skipped_.items()],
        "warnings": [str(each) for each in fit.warnings_],
        "checks": made,
        "assumptions": question.assumptions,
        "worded_for": "" if alike else metrics[0].name,
        "methods": methods.joint_paragraph(fit, alpha, planned),
    }


def _without_outcomes(fit: Any, X: Any) -> Any:
    """The treatment may move the metrics, so they have no place in a check of balance."""
    table = tables.as_table(X)
    if table is None or (names := tables.column_names(table)) is None:
        return table
    kept = getattr(next(iter(fit.estimators_.values())), "feature_names_in_", names)
    outcomes = set(getattr(fit, "feature_names_in_", ())) - set(kept)
    return tables.take_columns(table, [j for j, name in enumerate(names) if name not in outcomes])


def _note(single: Any) -> str:
    """What a metric is, where its name may not say."""
    names = single.description_.names
    return f"{names['y']} / {names['denominator']}" if "denominator" in names else ""


def _subject(single: Any) -> str:
    description = single.description_
    design, text = description.design, description.question.title
    text += f", from {design['counted']:,} {'units' if design['units'] else 'rows'}"
    text += f" in {design['clusters']:,} clusters" * (design["clusters"] > 0) + "."
    compares = description.question.reading != "level" or np.isfinite(single.result_.null).all()
    if "reference" in description.facts and compares:
        reference = f"{description.names['treatment']} = {label_text(single.reference_)}"
        text += f" The reference is {reference}."
    return text


def _answer(metrics: Sequence[Metric]) -> list[tuple[str, str]]:
    """Each arm with the metrics that moved. Many arms or segments share one sentence."""
    by_label: dict[str, list[tuple[str, str]]] = {}
    for metric in metrics:
        for row in metric.rows:
            if row.verdict:
                by_label.setdefault(row.label, []).append((metric.name, row.verdict))
    if not by_label:
        return [("", f"The table has estimates for {_counted(len(metrics), 'metric')}.")]
    if len(by_label) > MOST_NAMES:
        pooled = [(f"{name} for {label}", v) for label, own in by_label.items() for name, v in own]
        return [("", _tally(pooled, "comparison"))]
    return [(label, _tally(own, "metric")) for label, own in by_label.items()]


def _tally(verdicts: Sequence[tuple[str, str]], noun: str) -> str:
    parts = []
    for kind in ("higher", "lower", "unclear"):
        if names := [name for name, verdict in verdicts if verdict == kind]:
            which = f" ({listed(names, MOST_MOVED)})" * (kind != "unclear")
            parts.append(f"{len(names):,} {'is' if len(names) == 1 else 'are'} {kind}{which}")
    return f"Of {_counted(len(verdicts), noun)}, {blocks.joined(parts)}."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _notices(fit: Any, made: Sequence[blocks.Check]) -> list[str]:
    found = []
    if fit.skipped_:
        names = listed([label_text(label) for label in fit.skipped_], MOST_NAMES)
        found.append(f"{_counted(len(fit.skipped_), 'metric')} could not be estimated ({names}).")
    if fit.warnings_:
        found.append(f"The fit gave {_counted(len(fit.warnings_), 'warning')}, shown below.")
    found += [
        f"The check of {each.title.lower()} needs a second look." for each in made if each.flagged
    ]
    leaning = [
        label_text(label)
        for label, each in fit.estimators_.items()
        if abs(influential_rows(each, 1)["change_in_stderrs"].iloc[0]) >= checks.LARGE_MOVE
    ]
    if leaning:
        found.append(
            f"A single row moves the estimate by half a standard error or more for "
            f"{listed(leaning, MOST_NAMES)}, so look for errors in the largest values."
        )
    return found
