"""What a fit estimated and how, kept in plain words and numbers for summaries, plots and reports."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from skeif.utils.arrays import Array

EVERYONE = "everyone in the population that the rows were drawn from"


@dataclass(frozen=True)
class Question:
    """What an estimand asks, in the names of the user's columns.

    Parameters
    ----------
    title : str
        The estimand's name in the field: "Average treatment effect (ATE)".
    text : str
        The question, as one sentence.
    quantity : str
        What the numbers are, short enough for an axis: "difference in mean weight".
    entries : list of str
        For each number, the start of a sentence that "is estimated to be ..." completes.
    reading : {"level", "change", "ratio", "lift"}, default "level"
        Whether that sentence ends in "3", "3 higher" or "3 times as high". A lift ends in "3".
    population : str
        Whom the numbers are about.
    labels : str or pair of str
        What the labels of a vector are: "dose" or, for labels that are pairs, ("arm", "day").
    assumptions : mapping, optional
        What must be true for a causal reading, each as a sentence under its usual name. Empty for
        a description that makes no causal claim, and None if the estimand cannot say.
    note : str
        What else a reader must know to understand the numbers.
    estimator : str
        The name that the field has for the one-step estimator of this estimand, if it has one.
    axis : str
        What the plot of the estimates shows, if that is more than `quantity`.
    along : str, optional
        The role whose values the labels are, which a plot shows as a rug.
    """

    title: str
    text: str
    quantity: str
    entries: Sequence[str]
    _: KW_ONLY
    reading: Literal["level", "change", "ratio", "lift"] = "level"
    population: str = EVERYONE
    labels: str | tuple[str, ...] = ""
    assumptions: Mapping[str, str] | None = None
    note: str = ""
    estimator: str = ""
    axis: str = ""
    along: str | None = None

    @property
    def label_parts(self) -> tuple[str, ...]:
        return (self.labels,) if isinstance(self.labels, str) else self.labels

    @property
    def label_name(self) -> str:
        return ", ".join(self.label_parts)


@dataclass(frozen=True, eq=False)
class Description:
    """A fit's `description_`. It is made during `fit`, so `set_params` cannot mislabel the numbers.

    Attributes
    ----------
    question : Question
    facts : mapping
        The lines above a summary: the outcome, the treatment, the contrast and so on.
    settings : mapping
        The shorter list for a plot's title: the reference, the event, and the parameters that say
        what is estimated but show in no label.
    names : mapping
        The name of each role's column, with the outcome's under "y".
    columns : mapping
        The names of all of each role's columns, since some roles may have several.
    offers : tuple of str
        The diagnostics that the class offers, beyond those that are open to every fit.
    tables : mapping
        For each further `Estimate` that a report shows, its caption and what its labels are.
    covariates : list of str
        The names of the columns that were adjusted for.
    sizes : mapping
        For each role with levels, the number of rows at each level.
    rug : array or None
        Up to 500 values of the role that a curve runs along, evenly spread over their ranks.
    parameters : mapping
        The constructor's parameters.
    named : mapping
        The arguments of `fit` that were given as the names of columns.
    learners : mapping
        The learner of each nuisance that was fitted.
    seed : int or None
        The seed of the folds and the learners, also if the fit drew it itself.
    design : mapping
        The counts of `rows`, of those `counted` (with any weight), of `clusters`, `folds` and
        `repeats`, and of the columns `supplied` as `predictions=`. Also whether the rows were
        `weighted`, whether they are the `units` of a long table, and whether propensities were `known`.
    versions : mapping
        The version of each library that the fit used.
    """

    question: Question
    facts: dict[str, str]
    settings: dict[str, str]
    names: Mapping[str, str]
    columns: Mapping[str, Sequence[str]]
    offers: Collection[str]
    tables: Mapping[str, tuple[str, str]]
    covariates: Sequence[str]
    sizes: Mapping[str, Mapping[Any, int]]
    rug: Array | None
    parameters: Mapping[str, Any]
    named: Mapping[str, Any]
    learners: Mapping[str, Any]
    seed: int | None
    design: Mapping[str, int]
    versions: Mapping[str, str]
