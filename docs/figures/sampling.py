"""Draw the sampling distributions of the plug-in and of the one-step estimate."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from xgboost import XGBRegressor

from skeif import AverageTreatmentEffect
from skeif.datasets import make_binary_treatment
from skeif.learners import Logistic

DRAWS = 500


def estimates(draw: int) -> tuple[float, float]:
    data = make_binary_treatment(1000, random_state=draw)
    X = data.X.assign(wave=np.sin(1.5 * data.X["x1"])).to_numpy()
    trees = XGBRegressor(n_estimators=25, max_depth=2, learning_rate=0.15, max_bin=32, n_jobs=1)
    fit = AverageTreatmentEffect(trees, Logistic(), cv=3, random_state=draw).fit(
        X, data.y, **data.roles
    )
    return fit.plug_in_, fit.estimate_


def main() -> None:
    truth = make_binary_treatment(1).truth["average_effect"]
    results = np.array([estimates(draw) for draw in range(DRAWS)])
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes, bins = figure.subplots(), np.linspace(results.min(), results.max(), 45)
    styles = {"plug-in": {"color": "#E69F00", "hatch": "//"}, "debiased": {"color": "#0072B2"}}
    for values, (name, style) in zip(results.T, styles.items(), strict=True):
        label = f"{name}: mean {values.mean():.2f}"
        axes.hist(values, bins, histtype="stepfilled", alpha=0.6, label=label, **style)
    axes.axvline(truth, color="black", linestyle="--", label=f"truth: {truth:.2f}")
    axes.set(xlabel="estimated average effect", ylabel="simulated studies")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=120)


if __name__ == "__main__":
    main()
