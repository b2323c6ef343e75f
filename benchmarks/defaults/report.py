"""Tables and the figure, from the stored rows."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.defaults.laws import DISTORTED, LAWS, Law
from benchmarks.defaults.outside_laws import OUTSIDE_LAWS
from benchmarks.defaults.runs import FLOORS, RESULTS
from benchmarks.store import load
from benchmarks.tables import markdown

PEER_NAMES = {
    "forest": "DoubleML, forest",
    "xgboost": "DoubleML, XGBoost",
    "lasso": "DoubleML, lasso",
    "econml": "EconML",
}


def _long(name: str) -> pd.DataFrame:
    """A file with columns for each estimator, as a row for each."""
    wide = load(RESULTS / name)
    estimators = [column.removesuffix("_error") for column in wide if column.endswith("_error")]
    parts = [
        wide[["law", "number"]].assign(
            estimator=each, error=wide[f"{each}_error"], stderr=wide[f"{each}_stderr"]
        )
        for each in estimators
    ]
    parts[0]["seconds"] = wide.get("seconds")
    return pd.concat(parts).dropna(subset="error")


def _peers() -> pd.DataFrame:
    return load(RESULTS / "peers.csv")


def _summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Indexed by estimator and law."""
    error = rows["error"]
    measures = rows.assign(
        coverage=error.abs() <= 1.96 * rows["stderr"],
        bias=error,
        rmse=error**2,
        mae=error.abs(),
        width=2 * 1.96 * rows["stderr"],
    ).groupby(["estimator", "law"])[["coverage", "bias", "rmse", "mae", "width", "seconds"]]
    summary = measures.mean()
    return summary.assign(rmse=np.sqrt(summary["rmse"]), draws=measures.size())


def _on_draws_of(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """The summary of `others`, and of `rows` on the same draws."""
    draws = others[["law", "number"]].drop_duplicates()
    return _summary(pd.concat([rows.merge(draws), others]))


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def _percent(share: pd.Series) -> pd.Series:
    return share.map("{:.0%}".format)


def _after_comma(value: float) -> str:
    return f", {value:.0f}" if value >= 10 else f", {value:#.2g}"


def _margin(summary: pd.DataFrame) -> pd.Series:
    """The Monte Carlo standard error of coverage."""
    return np.sqrt(summary["coverage"] * (1 - summary["coverage"]) / summary["draws"])


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"\n## {title}\n\n{markdown(table.reset_index())}")


def _show_own(summary: pd.DataFrame, laws: dict[str, Law]) -> pd.Series:
    """Print skeif's table, and return its RMSE over the oracle's."""
    ours, oracle = summary.loc["skeif"].loc[list(laws)], summary.loc["oracle"].loc[list(laws)]
    over_oracle = ours["rmse"] / oracle["rmse"]
    own = {
        "half": ["tuning" if law.tuning else "held out" for law in laws.values()],
        "rows": [law.n_rows for law in laws.values()],
        "coverage, %": [
            f"{100 * share:.1f} ± {100 * margin:.1f}"
            for share, margin in zip(ours["coverage"], _margin(ours), strict=True)
        ],
        "oracle's, %": 100 * oracle["coverage"],
        "bias": ours["bias"].map("{:+.3f}".format),
        "RMSE": ours["rmse"],
        "over oracle's": over_oracle,
        "width": ours["width"],
        "CPU s": ours["seconds"].map("{:.2f}".format),
    }
    _show(f"skeif, {ours['draws'].min()} draws", pd.DataFrame(own))
    return over_oracle


def print_tables() -> None:
    rows, laws = _long("skeif.csv"), list(LAWS)
    summary, paired = _summary(rows), _on_draws_of(rows, _peers())
    over_oracle = _show_own(summary, LAWS)
    _show_own(_summary(_long("outside.csv")), OUTSIDE_LAWS)

    by_law = paired.unstack("estimator").loc[laws]
    names = {"skeif": "skeif", **PEER_NAMES}
    over_best = by_law["rmse", "skeif"] / by_law["rmse"][list(PEER_NAMES)].min(axis=1)
    cells = {
        name: _percent(by_law["coverage", key]) + by_law["rmse", key].map(_after_comma)
        for key, name in names.items()
    }
    title, draws = "Coverage and RMSE on the same draws", by_law["draws", "forest"].astype(int)
    _show(title, pd.DataFrame({"draws": draws, **cells, "RMSE over best peer's": over_best}))
    seconds = by_law["seconds"][list(names)].rename(columns=names)
    _show("CPU seconds", seconds.agg(["median", "max"]).rename_axis("over laws"))
    print(
        f"\nRMSE over the best peer's, geometric mean: {_geometric_mean(over_best):.2f}"
        "\nRMSE over the oracle's, geometric mean, distorted covariates aside: "
        f"{_geometric_mean(over_oracle.drop(list(DISTORTED))):.2f}"
    )
    if ("skeif", "ihdp") in summary.index:
        _show("IHDP", summary.xs("ihdp", level="law")[["draws", "mae"]])
        _show(
            "IHDP, the peers' draws",
            paired.xs("ihdp", level="law").loc[list(names), ["draws", "mae"]],
        )
    _print_warnings()
    _print_choices(rows, summary.unstack("estimator").loc[laws])
    _show("Scaling", load(RESULTS / "scaling.csv").set_index("rows"))


def _print_warnings() -> None:
    """How often a fit warned of confounding that its models missed."""
    rows = pd.concat([load(RESULTS / "skeif.csv"), load(RESULTS / "outside.csv")])
    missed = rows["skeif_error"].abs() > 1.96 * rows["skeif_stderr"]
    kind = rows["law"].where(rows["law"].isin(DISTORTED), "all others")
    shares = {
        "warned, %": rows["warned"],
        "of the misses, %": rows["warned"].where(missed),
        "missed in silence, %": missed & (rows["warned"] == 0),
    }
    _show("Warnings", 100 * pd.DataFrame(shares).groupby(kind.to_numpy()).mean())


def _print_choices(rows: pd.DataFrame, by_law: pd.DataFrame) -> None:
    choices = ["skeif", "tmle", *(f"floor{multiple}" for multiple in FLOORS)]
    relative = by_law["rmse"][choices].div(by_law["rmse", "skeif"], axis=0)
    coverage = 100 * by_law["coverage"][choices]
    table = {
        "RMSE over default's": relative.apply(_geometric_mean),
        "the same, weak_overlap": relative.loc["weak_overlap"],
        "mean coverage, %": coverage.mean(),
        "weak_overlap, %": coverage.loc["weak_overlap"],
        "rare_treatment, %": coverage.loc["rare_treatment"],
    }
    _show("Method and floor", pd.DataFrame(table))
    measures = ["draws", "coverage", "bias", "rmse", "mae", "width"]
    pooling = _on_draws_of(rows, _long("per_arm.csv")).loc[["skeif", "per_arm"]]
    _show("Pooled or per arm", pooling[measures])
    _show("A badly calibrated forest", _summary(_long("calibration.csv"))[measures])


def draw_figure(path: Path) -> None:
    from matplotlib.figure import Figure

    summary = _summary(pd.concat([_long("skeif.csv"), _peers()]))
    by_law = summary.unstack("estimator").loc[list(LAWS)]
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    styles = zip(
        PEER_NAMES.items(), "s^Dv", ["#009e73", "#e69f00", "#56b4e9", "#cc79a7"], strict=True
    )
    for (key, name), marker, colour in [*styles, (("skeif", "skeif"), "o", "black")]:
        style = {"marker": marker, "color": colour, "linestyle": "", "alpha": 0.85}
        left.plot(100 * by_law["coverage", key], by_law.index, label=name, **style)
        right.plot(by_law["rmse", key] / by_law["rmse", "oracle"], by_law.index, **style)
    left.axvline(95, color="grey", linewidth=1, zorder=0)
    right.axvline(1, color="grey", linewidth=1, zorder=0)
    left.set_xlabel("Coverage of 95% intervals, %")
    right.set(xlabel="RMSE over that with the true nuisances", xscale="log")
    right.xaxis.set_major_formatter("{x:g}")
    left.invert_yaxis()
    for axes in (left, right):
        axes.grid(axis="y", color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    n_draws, theirs = by_law["draws", "skeif"].min(), by_law["draws", "forest"]
    others = " to ".join(f"{count:.0f}" for count in sorted({theirs.min(), theirs.max()}))
    figure.legend(
        loc="outside upper center",
        ncols=5,
        frameon=False,
        title=f"{n_draws:.0f} draws of each simulation for skeif, {others} for the others",
    )
    figure.savefig(path, dpi=100)
