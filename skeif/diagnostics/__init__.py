"""Whether to trust a fit: tables, a sensitivity analysis and plots.

Every plot draws on `ax`, a matplotlib Axes, or else on a new one, and returns it.
"""

from skeif.diagnostics.benchmarks import benchmark
from skeif.diagnostics.benefit_plots import plot_effect_curve, plot_qini, plot_ranking, plot_tree
from skeif.diagnostics.confounding import Sensitivity, sensitivity
from skeif.diagnostics.contours import plot_sensitivity_contours
from skeif.diagnostics.estimates_plot import plot_estimates
from skeif.diagnostics.imbalance import balance
from skeif.diagnostics.influence import influential_rows
from skeif.diagnostics.plots import plot_balance, plot_influence, plot_overlap, plot_sensitivity
from skeif.diagnostics.trends import TrendSensitivity, trend_sensitivity
from skeif.diagnostics.weights import overlap

__all__ = [
    "Sensitivity",
    "TrendSensitivity",
    "balance",
    "benchmark",
    "influential_rows",
    "overlap",
    "plot_balance",
    "plot_effect_curve",
    "plot_estimates",
    "plot_influence",
    "plot_overlap",
    "plot_qini",
    "plot_ranking",
    "plot_sensitivity",
    "plot_sensitivity_contours",
    "plot_tree",
    "sensitivity",
    "trend_sensitivity",
]
