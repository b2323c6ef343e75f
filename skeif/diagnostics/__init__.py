"""Whether to trust a fit: tables, a sensitivity analysis and plots. Also an experiment's size.

Every plot draws on `ax`, a matplotlib Axes, or else on a new one, and returns it.
"""

from skeif.checks.split import SampleRatio
from skeif.diagnostics.benchmarks import benchmark
from skeif.diagnostics.benefit_plots import (
    plot_effect_curve,
    plot_effects,
    plot_qini,
    plot_ranking,
    plot_tree,
)
from skeif.diagnostics.confounding import Sensitivity, sensitivity
from skeif.diagnostics.contours import plot_sensitivity_contours
from skeif.diagnostics.discontinuity_plot import plot_discontinuity
from skeif.diagnostics.e_values import EValue, e_value
from skeif.diagnostics.estimates_plot import plot_estimates
from skeif.diagnostics.imbalance import balance
from skeif.diagnostics.influence import influential_rows
from skeif.diagnostics.planning import detectable_effect, units_needed
from skeif.diagnostics.plots import plot_balance, plot_influence, plot_overlap, plot_sensitivity
from skeif.diagnostics.split import sample_ratio
from skeif.diagnostics.trends import TrendSensitivity, trend_sensitivity
from skeif.diagnostics.weights import overlap

__all__ = [
    "EValue",
    "SampleRatio",
    "Sensitivity",
    "TrendSensitivity",
    "balance",
    "benchmark",
    "detectable_effect",
    "e_value",
    "influential_rows",
    "overlap",
    "plot_balance",
    "plot_discontinuity",
    "plot_effect_curve",
    "plot_effects",
    "plot_estimates",
    "plot_influence",
    "plot_overlap",
    "plot_qini",
    "plot_ranking",
    "plot_sensitivity",
    "plot_sensitivity_contours",
    "plot_tree",
    "sample_ratio",
    "sensitivity",
    "trend_sensitivity",
    "units_needed",
]
