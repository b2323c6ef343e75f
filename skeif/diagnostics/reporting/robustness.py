"""The checks of a report that ask how far an assumption would have to fail."""

from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics.arguments import offers
from skeif.diagnostics.benchmarks import read_benchmarks
from skeif.diagnostics.confounding import Sensitivity, check_terms, sensitivity
from skeif.diagnostics.contours import plot_sensitivity_contours
from skeif.diagnostics.reporting import blocks
from skeif.diagnostics.reporting.blocks import Check
from skeif.diagnostics.trends import trend_sensitivity
from skeif.exceptions import recorded, silenced
from skeif.inference.display import Table, label_text, level_text, rounded_text

TITLE = "Sensitivity to a hidden confounder"
MEANING = (
    "A confounder is a common cause of treatment and outcome, and no check can detect one that was "
    "not measured. Its strength is given as two shares: of the outcome's variance that the "
    "covariates leave unexplained, and of the variation in the weights, which reflects how well it "
    "predicts the treatment. The bounds suppose that it acts in the worst direction. Whether such a "
    "confounder is plausible is a question of knowing the subject."
)
MOST_PLOTS = 3


def check_sensitivity(fit: Any, alpha: float, benchmarks: pd.DataFrame | None) -> Check | None:
    if benchmarks is not None:
        check_terms(fit, "benchmarks=")
    if not offers(fit, "hidden confounder"):
        return None
    try:
        with silenced(), recorded() as doubts:
            whole = sensitivity(fit)
    except ValueError as error:
        return Check(TITLE, f"No bound could be made. {error}", MEANING, flagged=True)
    entries = (
        {None: whole} if whole.labels is None else {each: whole[each] for each in whole.labels}
    )
    name, level = fit.description_.question.label_name, level_text(alpha)
    values = {
        label: (each.robustness_value, each.interval_robustness_value(alpha))
        for label, each in entries.items()
    }
    weakest = min(values, key=lambda label: values[label][0] or np.inf)
    (point, interval), null = values[weakest], f"{whole.null:g}"
    which = (
        "the estimate" if weakest is None else f"the estimate for {name} = {label_text(weakest)}"
    )
    finding = [
        f"To bring {which} to {null}, a hidden confounder would have to explain {point:.1%} of what is "
        "left in both the outcome and the treatment. That share is the robustness value.",
        f"At {interval:.1%}, the {level} interval would reach {null}."
        if interval
        else f"The {level} interval includes {null} with no confounder at all.",
    ]
    tables, figures, flagged = [], [], bool(doubts)
    if len(entries) > 1:
        rows = [[label_text(label), *(f"{v:.1%}" for v in pair)] for label, pair in values.items()]
        tables.append(Table("Robustness values", [name, "Estimate", "Interval"], rows))
    if benchmarks is not None:
        table, enough = _benchmarks(fit, entries, benchmarks, alpha)
        tables.append(table)
        flagged, named = flagged or bool(enough), " or ".join(list(dict.fromkeys(enough))[:5])
        finding.append(
            f"One as strong as {named} could explain an estimate away."
            if enough
            else f"One as strong as any of the benchmarks could not bring an estimate to {null}."
        )
    with silenced():
        for label in sorted(entries, key=lambda label: label != weakest)[:MOST_PLOTS]:
            if values[label][0]:
                options = {"benchmarks": benchmarks, "label": label, "alpha": alpha}
                text = "The bound on the effect, for each strength of a hidden confounder"
                figures += blocks.figures(text, plot_sensitivity_contours, fit, **options)
    return Check(TITLE, " ".join([*finding, *map(str, doubts)]), MEANING, flagged, tables, figures)


def _benchmarks(
    fit: Any, entries: dict[Any, Sensitivity], benchmarks: pd.DataFrame, alpha: float
) -> tuple[Table, list[str]]:
    """What a confounder as strong as each benchmark allows, and those that allow no effect."""
    rows, enough = [], []
    for (label, analysis), stderr in zip(entries.items(), np.atleast_1d(fit.stderr_), strict=True):
        for name, shares in read_benchmarks(benchmarks, fit, label).iterrows():
            pair = shares["outcome_share"], shares["treatment_share"]
            found = analysis.at(*pair)
            ranges = [
                " to ".join(rounded_text(end, stderr) for end in ends)
                for ends in (found.bounds, found.conf_int(alpha))
            ]
            entry = "" if label is None else f" (for {label_text(label)})"
            rows.append([label_text(name) + entry, *(f"{each:.1%}" for each in pair), *ranges])
            if found.bounds[0] < analysis.null < found.bounds[1]:
                enough.append(label_text(name))
    header = ["As strong as", "Outcome share", "Treatment share", "Bounds"]
    header.append(f"{level_text(alpha)} interval")
    return Table("If a confounder like a known covariate were missing", header, rows), enough


def check_trends(fit: Any, alpha: float) -> Check | None:
    if not offers(fit, "trend test"):
        return None
    pvalue, level = fit.pretrend_pvalue_, level_text(alpha)
    if np.isnan(pvalue):
        finding = "The trends before treatment could not be tested with these periods and units."
    else:
        finding = (
            "The test that the cohorts and their controls moved alike before treatment gives "
            f"{blocks.tested(pvalue)}."
        )
    if offers(fit, "trend steps"):
        analysis = trend_sensitivity(fit)
        point, interval = analysis.robustness_value, analysis.interval_robustness_value(alpha)
        if np.isfinite(point):
            finding += (
                " To bring the estimate to 0, the trends would have to part in each later period by "
                f"{point:.2g} times the largest step between them before treatment."
            )
        if 0 < interval < np.inf:
            finding += f" At {interval:.2g} times, the {level} interval would reach 0."
    return Check(
        "Earlier trends, and sensitivity to a departure from them",
        finding,
        "A small p-value shows that the groups were already drifting apart, which casts doubt on "
        "parallel trends. A large one is no proof of them: the test may lack power, and the "
        "assumption is about the periods after treatment. A multiple below 1 means that a drift no "
        "larger than one already seen could account for the result.",
        bool(pvalue < alpha),
    )
