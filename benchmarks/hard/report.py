"""The study of hard data as a Markdown table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from benchmarks.tables import markdown

COVERAGE, TOLERANCE = 0.93, 0.15


def report(stored: Mapping[str, pd.DataFrame]) -> str:
    lines = [
        _line(design, target, rows)
        for design, draws in stored.items()
        if len(draws)
        for (target, _), rows in draws.groupby(["target", "entry"], sort=False)
    ]
    return markdown(pd.DataFrame(lines))


def _line(design: str, target: str, rows: pd.DataFrame) -> dict[str, str]:
    given = rows[rows["covered"].notna()]
    coverage, spread = given["covered"].mean(), given["error"].std()
    ratio = given["stderr"].mean() / spread
    label = str(given["label"].fillna("").iloc[0]).removesuffix(".0") if len(given) else ""
    return {
        "Design": design,
        "Estimand": target,
        "At": label,
        "Draws": str(len(given)),
        "Coverage": _marked(f"{100 * coverage:.1f}", np.round(coverage, 9) >= COVERAGE),
        "Error ratio": _marked(f"{ratio:.2f}", abs(ratio - 1) <= TOLERANCE),
        "Bias": f"{given['error'].mean() / spread:+.2f}",
        "Warned": f"{100 * given['warned'].mean():.0f}",
    }


def _marked(text: str, met: bool) -> str:
    return text if met else f"**{text}**"
