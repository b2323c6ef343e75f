"""`report`: gather the answer, the checks and the methods, and fill the template with them."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from skeif.diagnostics.arguments import offers, result_of
from skeif.diagnostics.estimates_plot import plot_estimates
from skeif.diagnostics.reporting import answer, blocks, checks, methods, robustness
from skeif.inference.display import MOST_ROWS, render
from skeif.inference.intervals import check_alpha

PAGE = "diagnostics/reporting/page.jinja"


@dataclass(frozen=True, eq=False)
class Report:
    """What `report` returns. It shows itself in a notebook.

    Attributes
    ----------
    html : str
        The whole page, which loads nothing from outside and runs no script.
    methods : str
        The paragraph on methods, as plain text.
    """

    title: str
    html: str = field(repr=False)
    methods: str = field(repr=False)
    _article: str = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page to a file, in UTF-8, and return its path."""
        target = Path(path).expanduser()
        if target.suffix.lower() in (".pdf", ".docx", ".png", ".md", ".tex"):
            raise ValueError(
                f"A report is HTML, which {target.name} would not open as. Save it as "
                f"{target.stem}.html. For a PDF, print that from a browser."
            )
        target.write_bytes(self.html.encode("utf-8", "replace"))
        return target

    def _repr_html_(self) -> str:
        return self._article


def report(
    fit: Any,
    X: Any = None,
    *,
    benchmarks: pd.DataFrame | None = None,
    alpha: float = 0.05,
    title: str | None = None,
) -> Report:
    """A page that explains a fit: its question, answer, assumptions, checks and methods.

    Nothing is fitted again. The plots need matplotlib, and are left out without it.

    Parameters
    ----------
    fit : fitted estimand
    X : array, sparse matrix or data frame, optional
        The rows that `fit` got, in the same order. With them the report also checks balance.
    benchmarks : DataFrame, optional
        From `diagnostics.benchmark`, to compare a hidden confounder with known covariates.
    alpha : float, default 0.05
        The intervals have the confidence 1 − alpha.
    title : str, optional
        By default, the estimand's name.

    Returns
    -------
    Report
        With `save(path)`, `html` and `methods`.
    """
    result_of(fit)
    check_alpha(alpha)
    description = fit.description_
    found = [
        checks.check_overlap(fit),
        checks.check_balance(fit, X),
        checks.check_instrument(fit, alpha),
        checks.check_influence(fit),
        checks.check_learners(fit),
        robustness.check_sensitivity(fit, alpha, benchmarks),
        robustness.check_trends(fit, alpha),
    ]
    made = [each for each in found if each is not None]
    content = {
        "title": description.question.title if title is None else str(title),
        "question": description.question,
        "facts": description.facts,
        "answer": answer.sentences(fit, alpha),
        "cautions": answer.cautions(fit, alpha),
        "tables": answer.tables(fit, alpha),
        "figures": blocks.figures(
            "The estimates and their intervals", plot_estimates, fit, alpha=alpha
        ),
        "warnings": [str(each) for each in fit.warnings_],
        "learned": bool(fit.losses_),
        "checks": made,
        "flagged": [each.title for each in made if each.flagged],
        "unchecked": _unchecked(fit, X),
        "most_rows": MOST_ROWS,
        "methods": methods.paragraph(fit, alpha),
    }
    page, article = (render(PAGE, **content, whole=whole) for whole in (True, False))
    return Report(content["title"], page, content["methods"], article)


def _unchecked(fit: Any, X: Any) -> list[str]:
    """What a reader might look for in vain, and why."""
    description, found = fit.description_, []
    assumptions = description.question.assumptions
    if offers(fit, *checks.BY_ARM):
        if X is None and description.covariates:
            found.append("Balance was not checked, since the report was not given the table X.")
    elif assumptions != {} and not offers(fit, "period weights"):
        found.append(
            "Overlap and balance are not shown, since this fit has no weights by arm to show."
        )
    if assumptions != {} and not offers(fit, "hidden confounder", "trends"):
        found.append("skeif has no analysis of sensitivity to a hidden confounder for this fit.")
    if fit.losses_ and checks.check_learners(fit) is None:
        found.append("No learner was compared with a constant.")
    if not blocks.can_draw():
        found.append("The plots are left out, since matplotlib is not installed.")
    return found
