"""The coverage study as a Markdown table."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.store import load

METHODS = {"one_step": "One-step", "estimating_equation": "Est. equation", "tmle": "TMLE"}
USELESS = ("VariableImportance", "x3")


def report(paths: Iterable[Path]) -> str:
    stored = pd.concat([load(path).astype({"label": object}) for path in paths if path.exists()])
    stored["label"] = stored["label"].fillna("").astype(str).str.removesuffix(".0")
    stored["method"] = stored["method"].replace("empirical", "one_step")
    heading = ["Estimand", "At", "Draws", *METHODS.values(), "Plug-in bias", "Bias", "Spread"]
    lines = [heading, ["---"] * len(heading)]
    for target, rows in stored.groupby("target", sort=False):
        labels = rows.groupby("label", sort=False)
        for number, (label, part) in enumerate(labels):
            lines.append(
                ["" if number else target, label, *_coverage(part, "covered"), *_errors(part)]
            )
        if len(labels) > 1:
            lines.append(["", "joint band", *_coverage(part, "band"), "", "", ""])
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    useless = stored[(stored[["target", "label"]] == USELESS).all(axis=1)]
    if len(useless := useless[useless["method"] == "one_step"]):
        text += (
            f"\n\nThe 5% importance test rejects the useless column {_share(useless['rejected'])}."
        )
    return text


def _share(hits: pd.Series) -> str:
    share = hits.mean()
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(hits)):.1f}"


def _coverage(rows: pd.DataFrame, column: str) -> list[str]:
    cells = [str(rows["draw"].nunique())]
    for method in METHODS:
        hits = rows.loc[rows["method"] == method, column]
        mark = "" if 0.92 <= round(hits.mean(), 9) <= 0.98 else "**"
        cells.append(f"{mark}{_share(hits)}{mark}" if len(hits) else "")
    return cells


def _errors(rows: pd.DataFrame) -> list[str]:
    """Biases in standard errors, and the real spread over the reported one."""
    rows = rows[rows["method"] == "one_step"]
    unit = rows["stderr"].mean()
    figures = [rows["plug_in_error"].mean() / unit, rows["error"].mean() / unit]
    biases = ["" if np.isnan(figure) else f"{figure:+.2f}" for figure in figures]
    return [*biases, f"{rows['error'].std() / unit:.2f}"]
