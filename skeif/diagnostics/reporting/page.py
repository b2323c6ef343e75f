"""`report`: gather the answer, the checks and the methods, and fill the template with them."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics.arguments import offers, result_of
from skeif.diagnostics.estimates_plot import COMPONENTS, plot_estimates
from skeif.diagnostics.reporting import blocks, checks, cutoff, methods, scorecard
from skeif.diagnostics.strategy_plot import has_strategy_curves
from skeif.inference import Estimate
from skeif.inference.display import MOST_ROWS, Table, level_text, precisions, render, rounded_text
from skeif.inference.intervals import check_alpha

PAGE = "diagnostics/reporting/page.jinja"
SCORECARD = "diagnostics/reporting/scorecard.jinja"
MOST_SENTENCES = 4
# The manual names `means_` as an attribute that any class may set.
MEANS = {"means_": ("Each arm's own value, if everyone in the population had that arm", "arm")}


@dataclass(frozen=True, eq=False)
class Report:
    """What `report` returns. It shows itself in a notebook.

    Attributes
    ----------
    html : str
        The whole page, which loads nothing from outside and runs no script.
    methods : str
        The paragraph on methods, as plain text.
    """

    title: str
    html: str = field(repr=False)
    methods: str = field(repr=False)
    _article: str = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page to a file, in UTF-8, and return its path."""
        target = Path(path).expanduser()
        if target.suffix.lower() in (".pdf", ".docx", ".png", ".md", ".tex"):
            raise ValueError(
                f"A report is HTML, which {target.name} would not open as. Save it as "
                f"{target.stem}.html. For a PDF, print that from a browser."
            )
        target.write_bytes(self.html.encode("utf-8", "replace"))
        return target

    def _repr_html_(self) -> str:
        return self._article


def report(
    fit: Any,
    X: Any = None,
    *,
    benchmarks: pd.DataFrame | None = None,
    alpha: float = 0.05,
    title: str | None = None,
    planned: float | None = None,
) -> Report:
    """A page that explains a fit: its question, answer, assumptions, checks and methods.

    Nothing is fitted again. The plots need matplotlib, and are left out without it.

    The page of a `MultiOutcome` is a scorecard, with a row for each metric and arm: the lift, its
    interval, its significance among all the rows and the variance saved. It also checks the split.

    Parameters
    ----------
    fit : fitted estimand or MultiOutcome
    X : array, sparse matrix or data frame, optional
        The rows that `fit` got, in the same order. With them the report also checks balance.
    benchmarks : DataFrame, optional
        From `diagnostics.benchmark`, to compare a hidden confounder with known covariates.
    alpha : float, default 0.05
        The intervals have the confidence 1 − alpha.
    title : str, optional
        By default, the estimand's name.
    planned : int, optional
        For the scorecard of a running experiment, the number of units that it is to reach. The
        intervals and tests are then those of `Estimate.sequential`, which allow any number of looks.

    Returns
    -------
    Report
        With `save(path)`, `html` and `methods`.
    """
    result_of(fit)
    check_alpha(alpha)
    if hasattr(fit, "outcomes_"):
        if benchmarks is not None:
            raise ValueError(
                "benchmarks= is about one outcome, and a scorecard has several. Pass it with that "
                "outcome's own fit, report(fit.estimators_[name], benchmarks=...)."
            )
        return _filled(SCORECARD, scorecard.content(fit, X, alpha, planned), title)
    if planned is not None:
        raise ValueError(
            "planned= is for a scorecard. Fit MultiOutcome(estimand), with a list of one outcome "
            "if need be, or read fit.result_.sequential(planned).summary()."
        )
    description = fit.description_
    found = [
        checks.check_overlap(fit),
        checks.check_balance(fit, X),
        cutoff.check_jump(fit),
        cutoff.check_sorting(fit, alpha),
        checks.check_instrument(fit, alpha) or checks.check_first_stage(fit, alpha),
        checks.check_influence(fit),
        checks.check_learners(fit),
        checks.check_sensitivity(fit, alpha, benchmarks),
        checks.check_trends(fit, alpha),
    ]
    made = [each for each in found if each is not None]
    content = {
        "title": description.question.title,
        "question": description.question,
        "facts": description.facts,
        "answer": sentences(fit, alpha),
        "cautions": cautions(fit, alpha),
        "tables": tables(fit, alpha),
        "figures": _figures(fit, alpha),
        "warnings": [str(each) for each in fit.warnings_],
        "learned": bool(fit.losses_),
        "checks": made,
        "flagged": [each.title for each in made if each.flagged],
        "unchecked": _unchecked(fit, X),
        "methods": methods.paragraph(fit, alpha),
    }
    return _filled(PAGE, content, title)


def _figures(fit: Any, alpha: float) -> list[blocks.Figure]:
    plots: dict[str, dict[str, Any]] = {"The estimates and their intervals": {}}
    if has_strategy_curves(fit):
        plots = {text: {"kind": "forest"} for text in plots}
        plots["Each strategy in every period, with a band that covers all"] = {"joint": True}
    return [
        figure
        for text, options in plots.items()
        for figure in blocks.figures(text, plot_estimates, fit, alpha=alpha, **options)
    ]


def _filled(template: str, content: dict[str, Any], title: str | None) -> Report:
    content = {**content, "most_rows": MOST_ROWS} | ({} if title is None else {"title": str(title)})
    page, article = (render(template, **content, whole=whole) for whole in (True, False))
    return Report(content["title"], page, content["methods"], article)


def _unchecked(fit: Any, X: Any) -> list[str]:
    """What a reader might look for in vain, and why."""
    description, found = fit.description_, []
    assumptions = description.question.assumptions
    if offers(fit, *checks.BY_ARM):
        if X is None and description.covariates:
            found.append("Balance was not checked, since the report was not given the table X.")
    elif assumptions != {} and not offers(fit, "period weights", "policy weights", "discontinuity"):
        found.append(
            "Overlap and balance are not shown, since this fit has no weights by arm to show."
        )
    if assumptions != {} and not offers(fit, "hidden confounder", "trends"):
        found.append("skeif has no analysis of sensitivity to a hidden confounder for this fit.")
    if fit.losses_ and checks.check_learners(fit) is None:
        found.append("No learner was compared with a constant.")
    if not blocks.can_draw():
        found.append("The plots are left out, since matplotlib is not installed.")
    return found


def sentences(fit: Any, alpha: float) -> list[str]:
    """One for each number or, of many, for the lowest and the highest."""
    question, result = fit.description_.question, fit.result_
    entries = [result] if result.labels is None else list(result)
    shown, found, digits = list(range(len(entries))), [], precisions(result.stderr)
    if len(entries) > MOST_SENTENCES:
        shown = sorted({int(np.argmin(result.value)), int(np.argmax(result.value))})
        found.append(
            f"These are the extremes of the {len(entries):,} estimates in the table below."
        )
    return [
        _sentence(question.entries[j], entries[j], question.reading, alpha, digits[j])
        for j in shown
    ] + found


def _sentence(start: str, entry: Estimate, reading: str, alpha: float, precision: float) -> str:
    numbers = (entry.value, abs(entry.value), *entry.conf_int(alpha))
    value, size, lower, upper = (rounded_text(each, precision) for each in numbers)
    interval = f"{level_text(alpha)} confidence interval"
    if reading == "change":
        value, interval = (
            f"{size} {'lower' if entry.value < 0 else 'higher'}",
            f"{interval} for the difference",
        )
    elif reading == "ratio":
        value += " times as high"
    return f"{start} is estimated to be {value} ({interval}: {lower} to {upper})."


def cautions(fit: Any, alpha: float) -> list[str]:
    """What a reader should know right after the answer."""
    question, result, found = fit.description_.question, fit.result_, []
    lower, upper = np.atleast_2d(result.conf_int(alpha)).T
    null = np.atleast_1d(result.null)
    covered = (lower <= null) & (null <= upper)
    if covered.any():
        verb = "includes" if covered.sum() == 1 else "include"
        which = f"Of the {len(null):,} intervals, {covered.sum():,} {verb}"
        which = which if len(null) > 1 else "The interval includes"
        found.append(f"{which} {null[covered][0]:g}, so the data do not rule that value out.")
    if offers(fit, "homogeneity"):
        tested = blocks.tested(fit.homogeneity_pvalue_)
        found.append(f"The test that the effect is the same throughout gives {tested}.")
    if question.note:
        found.append(question.note)
    if question.assumptions:
        found.append(
            "A causal reading rests on the assumptions below, which the data cannot prove."
        )
    return found


def tables(fit: Any, alpha: float) -> list[Table]:
    """The estimates, and then whatever else the fit found on the way."""
    question = fit.description_.question
    caption = f"Estimated: {question.quantity}"
    if fit.labels_ is not None and len(fit.labels_) > 1:
        caption += ". Each interval is for its own row alone"
    found = [blocks.estimates_table(caption, fit.result_, alpha, question.label_name)]
    if offers(fit, "components"):
        parts = fit.components_[COMPONENTS]
        found.append(blocks.estimates_table("The parts of the effect", parts, alpha, "part"))
    for name, (caption, labels) in (MEANS | fit.description_.tables).items():
        if isinstance(further := getattr(fit, name, None), Estimate):
            if labels == "arm":
                if (labels := fit.description_.names.get("treatment")) is None:
                    continue  # with no arms, these are the estimates themselves
                if isinstance(first := further.labels[0], tuple):
                    labels = ", ".join([labels, *question.label_parts[1 - len(first) :]])
            found.append(blocks.estimates_table(caption, further, alpha, labels))
    return found
