"""What a discontinuity asks, and what it assumes, in words."""

from typing import Any

from skeif.base.words import Words
from skeif.inference.description import Question


def discontinuity(fit: Any, words: Words) -> Question:
    running, cutoff = words.name("running"), f"{fit.cutoff:.10g}"
    whom, fuzzy = f"those with {running} at the cutoff, {cutoff}", "treatment" in words.sample
    assumptions = {
        "Continuity": f"But for the treatment, the {words.mean} must change smoothly with "
        f"{running} at {cutoff}. No other rule may have the same cutoff.",
        "No sorting": f"Units must not be able to choose their side of {cutoff} precisely.",
    }
    if fit.losses_:
        assumptions["Covariates fixed beforehand"] = "No covariate may jump at the cutoff."
    if not fuzzy:
        cause, per = f"having {running} at or above {cutoff} rather than below it", ""
    else:
        name, levels = words.treatment, words.sample["treatment"].levels
        cause = words.versus() if levels else f"one more unit of {name}"
        per = "" if levels else f" per unit of {name}"
        whom += f", whose {name} is changed by crossing it (the compliers)"
        assumptions |= {
            "Exclusion": f"Crossing the cutoff may affect {words.y} only through {name}.",
            "Monotonicity": f"Crossing it must move everyone's {name} the same way, or not at all.",
        }
    width, bias_width = fit.bandwidth_
    return Question(
        f"{'Fuzzy' if fuzzy else 'Sharp'} regression discontinuity",
        f"At the cutoff, how much does {cause} change the {words.mean}?",
        f"difference in {words.mean}{per}",
        [f"At the cutoff, the {words.mean} with {cause}"],
        reading="change",
        population=whom,
        assumptions=assumptions,
        note="The estimate says nothing of units far from the cutoff.",
        estimator=f"local linear regression on each side, with a triangular kernel of bandwidth "
        f"{width:.3g}, and the robust bias correction of Calonico, Cattaneo and Titiunik at the "
        f"bandwidth {bias_width:.3g}",
    )
