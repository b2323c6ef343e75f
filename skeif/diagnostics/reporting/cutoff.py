"""The report's checks of a regression discontinuity."""

from typing import Any

import numpy as np

from skeif.diagnostics.arguments import offers
from skeif.diagnostics.discontinuity_plot import plot_discontinuity
from skeif.diagnostics.reporting import blocks
from skeif.diagnostics.reporting.blocks import Check


def check_jump(fit: Any) -> Check | None:
    if not offers(fit, "discontinuity"):
        return None
    shown = ["outcome", *["treatment"] * ("treatment" in fit.description_.names)]
    return Check(
        "The jump at the cutoff",
        f"The lines use the rows within {fit.bandwidth_[0]:.3g} of the cutoff.",
        "The jump should stand out from the scatter of the bins, and each line should follow its "
        "own. Jumps of the same size elsewhere cast doubt on this one.",
        figures=[
            figure
            for show in shown
            for figure in blocks.figures(
                f"The {show} around the cutoff", plot_discontinuity, fit, show=show
            )
        ],
    )


def check_sorting(fit: Any, alpha: float) -> Check | None:
    if not offers(fit, "discontinuity"):
        return None
    pvalue, running = fit.density_pvalue_, fit.description_.names["running"]
    finding = f"There is no test, since {running} has too few values."
    if not np.isnan(pvalue):
        finding = (
            f"The test that the density of {running} has no jump gives {blocks.tested(pvalue)}."
        )
    return Check(
        "Sorting around the cutoff",
        finding,
        "If units can choose their side, they pile up on the better one, and the sides are not "
        "comparable. An even density does not rule out sorting in both directions.",
        bool(pvalue < alpha),
        figures=blocks.figures(
            f"The density of {running}", plot_discontinuity, fit, show="density"
        ),
    )
