"""A difference in differences in words: its question, and how the table was read."""

from typing import Any

import numpy as np

from skeif.base.words import Words
from skeif.data.panel import periods_read
from skeif.data.timeline import period_text
from skeif.estimands.did.clock import NEVER
from skeif.estimands.did.comparisons import Study
from skeif.inference.description import Question
from skeif.inference.display import listed


def question(fit: Any, words: Words) -> Question:
    long = words.sample.long  # type: ignore[attr-defined]
    treatment = str(long["treatment"].name) if "treatment" in long else "the treatment"
    given = " with the same covariates" * (long.X is not None)
    notice = f"more than {fit.anticipation} period(s) " * bool(fit.anticipation)
    assumptions = {
        "Parallel trends": f"Without {treatment}, the {words.mean} of each cohort must have "
        f"changed as that of controls{given} did.",
        "No anticipation": f"Units must not react to {treatment} {notice}before it starts.",
        "No interference": "One unit's treatment must not affect another's outcome.",
    }
    if given:
        assumptions["Overlap (positivity)"] = "Each treated unit must have controls like it."
    if "unit" not in long:
        assumptions["Stable composition"] = "Every period must sample the same population."
    return Question(
        "Difference in differences (ATT)",
        f"How did {treatment} change the {words.mean} of the units that got it?",
        f"difference in {words.mean}",
        [f"With {treatment} rather than without it, the {words.mean}"],
        reading="change",
        population="the units that were treated, over their treated periods",
        assumptions=assumptions,
        estimator="the doubly robust estimator of Callaway and Sant'Anna",
    )


def read_back(fit: Any, sample: Any) -> dict[str, str]:
    """The summary's lines on the periods, the cohorts, the never treated and what was left out."""
    long, layout = sample.long, sample.layout
    found = {role.replace("_", " "): str(long[role].name) for role in long.variables}
    if "treatment" in long and (levels := long["treatment"].levels):
        found["treatment"] += f", with {levels[0]!r} as off and {levels[1]!r} as on"
    found["time"] = periods_read(long)
    if sample.clock.step is not None:
        found["step"] = sample.clock.text
    cohorts = sample.cohort[sample.weights > 0]
    sizes = [f"{sample.start_text(g)} ({(cohorts == g).sum():,})" for g in layout.cohorts]
    found |= {"cohorts": listed(sizes, 8), "never treated": _never_treated(sample)}
    if sample.carried and layout.covariates_read:
        changing = listed([sample.carried.name(j) for j in sample.carried.panel.changing], 5)
        found["read by period"] = f"{changing}, in {layout.covariates_read} of each comparison"
        if filled := [sample.carried.name(j) for j in sample.carried.sources]:
            found["blanks"] = f"in {listed(filled, 5)}, filled from the unit's earlier rows"
    if count := sample.left_out.index.nunique():
        found["left out"] = (
            f"{count:,} of the {sample.noun}s, from some or all comparisons; see left_out_"
        )
    return found


def _never_treated(sample: Study) -> str:
    long, never = sample.long, (sample.start > sample.ticks[-1]) & (sample.weights > 0)
    if not never.any():
        return "none"
    count = f"{np.count_nonzero(never):,} {sample.noun}{'s' * int(never.sum() > 1)}"
    if "treatment" in long:
        return f"{count}, where {long['treatment'].name} is never on"
    given = long["first_treated"]
    codes = given.values if sample.panel is None else given.values[sample.panel.first_rows]
    spelled = []
    for rows, remark in (
        (sample.start == NEVER, ""),
        (sample.start < NEVER, " (after the last period)"),
    ):
        found = np.unique(codes[never & rows])
        if spellings := sorted(
            period_text(given.levels[j]) if j >= 0 else "missing" for j in found
        ):
            spelled.append(listed(spellings, 3, " or ") + remark)
    return f"{count}, where {given.name} is {' or '.join(spelled)}"
