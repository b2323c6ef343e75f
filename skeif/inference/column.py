"""What one result puts in its column of a paper's table, for `compare` and for maketables."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skeif.design.combinations import Imputations, samples_of
from skeif.design.scheme import held
from skeif.inference.description import Description
from skeif.inference.display import label_text

# A row's name, as variables that each have a value or None: (("arm", "b"), ("day", 30)).
Term = tuple[tuple[str, str | None], ...]
# maketables has its own keys for these, under which other packages' fits share the row.
KEYS = {"Observations": "N", "Clusters": "n_clusters", "First-stage F": "fstat_1st"}


@dataclass(frozen=True)
class Column:
    """An `Estimate`, a term for each of its entries, and the facts that go below them."""

    result: Any
    terms: Sequence[Term]
    facts: Mapping[str, Any]
    outcome: str = ""
    fixed_effects: Sequence[str] = ()
    clusters: Sequence[str] = ()
    # Numbers that belong to one fit, and so not to a result that is pooled from several.
    statistics: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_estimate(cls, result: Any) -> "Column":
        terms = [((label_text(label), None),) for label in result.labels or ["estimate"]]
        return cls(result, terms, _counts(result, "Observations"))

    @classmethod
    def of_fit(cls, fit: Any, statistics: Mapping[str, str]) -> "Column":
        """`statistics` gives the row's name for each further attribute to show, if it was set."""
        description, result = fit.description_, fit.result_
        named = description.named.get("clusters", [])
        found = {name: getattr(fit, attribute, None) for attribute, name in statistics.items()}
        unit = "Units" if description.design["units"] else "Observations"
        return cls(
            result,
            [_term(description, fit.reference_, label) for label in result.labels or [None]],
            _asked(description, fit.reference_) | _counts(result, unit) | _how(description),
            str(description.names["y"]),
            description.columns.get("fixed_effects", ()),
            [str(each) for each in (named if isinstance(named, list | tuple) else [named])],
            {name: each for name, each in found.items() if each is not None},
        )

    def pooled(self, result: Any) -> "Column":
        """The column of a result that was pooled over fits like this one."""
        if not isinstance(result._design, Imputations):
            return self
        facts = {**self.facts, "Imputations": len(result._design.parts)}
        return replace(self, result=result, facts=facts, statistics={})

    @classmethod
    def stacked(cls, result: Any, columns: Mapping[Hashable, "Column"]) -> "Column":
        """Several outcomes' columns, one below the other. A fact on which they differ has each's."""
        terms = [
            ((label_text(outcome), None), *term)
            for outcome, column in columns.items()
            for term in column.terms
        ]
        names = dict.fromkeys(name for column in columns.values() for name in column.facts)
        facts = {}
        for name in names:
            own = {key: each.facts[name] for key, each in columns.items() if name in each.facts}
            first, *others = own.values()
            alike = len(own) == len(columns) and all(each == first for each in others)
            apart = "; ".join(f"{label_text(key)}: {each}" for key, each in own.items())
            facts[name] = first if alike else apart
        shared = next(iter(columns.values()))
        return cls(result, terms, facts, "", shared.fixed_effects, shared.clusters)

    @property
    def below(self) -> dict[str, str | int]:
        """The facts and the statistics, each as text or as a count."""
        return {**self.facts, **{name: _numbers(each) for name, each in self.statistics.items()}}


class Tabulated:
    """The plug-in format of maketables, for any class that can give its `Column`."""

    def _paper_column(self) -> Column:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        column = self._paper_column()
        result = column.result
        table = {"b": result.value, "se": result.stderr}
        table |= {"t": result._statistic(result.null), "p": result.pvalue()}
        for level in (95, 90):
            table[f"ci{level}l"], table[f"ci{level}u"] = result.conf_int((100 - level) / 100).T
        names = [":".join(_in_formula(*part) for part in term) for term in column.terms]
        return pd.DataFrame({name: np.ravel(each) for name, each in table.items()}, index=names)

    @property
    def __maketables_depvar__(self) -> str:
        return self._paper_column().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._paper_column().fixed_effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        column = self._paper_column()
        kind = "clustered" if "Clusters" in column.facts else "hetero"
        if "Design" in column.facts:
            return {"vcov_type": "survey"}
        return {"vcov_type": kind, "clustervar": list(column.clusters) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [KEYS.get(name, name) for name in self._paper_column().below]

    def __maketables_stat__(self, key: str) -> Any:
        below = self._paper_column().below
        return next((each for name, each in below.items() if KEYS.get(name, name) == key), None)


def _in_formula(name: str, value: str | None) -> str:
    """As a regression's formula names it, so that the two share a row."""
    if value is None:  # the space keeps maketables from reading E[Y] as level Y of E
        return name + " " * name.endswith("]")
    return f"{name}[T.{value}]"


def _term(description: Description, reference: Any, label: Hashable) -> Term:
    """The treatment, and then whatever else tells this entry from the others."""
    question, treatments = description.question, description.columns.get("treatment", ())
    levels = description.sizes.get("treatment", ())
    values = label if isinstance(label, tuple) else () if label is None else (label,)
    names = question.label_parts
    if len(names) != len(values):
        names, values = (question.label_name,), (label,) * bool(values)
    parts: list[tuple[str, str | None]] = []
    for name, value in zip(names, values, strict=False):
        a_column = isinstance(value, str) and value in treatments and value not in levels
        bare = a_column or name in ("", "term")
        parts.append((label_text(value), None) if bare else (name, label_text(value)))
    if (question.reading == "level" and "term" not in names) or not treatments:
        return tuple(parts) or ((question.quantity, None),)
    if any(name in treatments for name, _ in parts):
        return tuple(parts)
    others = [label_text(each) for each in levels if each != reference]
    plain = len(others) != 1 or _is_indicator(description, reference)
    return ((", ".join(treatments), None if plain else others[0]), *parts)


def _is_indicator(description: Description, reference: Any) -> bool:
    """Whether the treatment's name alone says what is compared: 1 with 0."""
    return set(description.sizes.get("treatment", ())) == {0, 1} and reference == 0


def _asked(description: Description, reference: Any) -> dict[str, Any]:
    title, settings = description.question.title, dict(description.settings)
    short = re.search(r"\(([A-Z]+)\)$", title)
    if description.question.reading == "level" or _is_indicator(description, reference):
        settings.pop("reference", None)
    facts = {"Estimand": short[1] if short and short[1][0] == title[0] else title}
    for name, text in settings.items():
        facts[name if len(name) == 1 else name.replace("_", " ").capitalize()] = text
    if instruments := description.columns.get("instrument"):
        facts["Instruments"] = ", ".join(instruments)
    return facts


def _counts(result: Any, unit: str) -> dict[str, Any]:
    """The rows and the clusters that have any weight, over all the samples behind a result."""
    designs = samples_of(result._design)
    rows = sum(each.count if each.counted is None else int(each.counted.sum()) for each in designs)
    facts: dict[str, Any] = {unit: rows}
    ways = [[len(held(way, each.counted)) for way in each.ways] for each in designs]
    if ways[0] and len(set(map(len, ways))) == 1:
        counts = [sum(each) for each in zip(*ways, strict=True)]
        facts["Clusters"] = counts[0] if len(counts) == 1 else f"{counts[0]:,} and {counts[1]:,}"
    if len(designs) == 1 and designs[0].scheme and len(ways[0]) < 2:
        facts["Design"] = designs[0].scheme.text(designs[0].counted)
    if isinstance(result._design, Imputations):
        facts["Imputations"] = len(result._design.parts)
    return facts


def _how(description: Description) -> dict[str, Any]:
    design = description.design
    learners = [*filter(None, map(_learner_name, description.learners.values()))]
    learners += ["supplied"] * bool(design["supplied"])
    repeats = f", {design['repeats']} repeats" * (design["repeats"] > 1)
    facts = {
        "Weights": str(description.named.get("sample_weight", "yes")) * design["weighted"],
        "Covariates": len(description.covariates),
        "Learners": ", ".join(dict.fromkeys(learners)),
        "Folds": f"{design['folds']}{repeats}" * bool(description.learners),
        "Method": "TMLE" * (description.parameters.get("method") == "tmle"),
    }
    return {name: each for name, each in facts.items() if each}


def _learner_name(learner: Any) -> str:
    """The class that does the learning, without the pipeline or the search around it."""
    if steps := getattr(learner, "steps", None):
        return _learner_name(steps[-1][1])
    name, inner = type(learner).__name__, getattr(learner, "estimator", None)
    own_step = type(learner).__module__.startswith("skeif.estimands")  # nobody's choice
    if own_step or name.endswith("SearchCV"):
        return "" if inner is None else _learner_name(inner)
    return re.sub(r"(?<=.)(Regressor|Classifier)$", "", name)


def _numbers(values: Any) -> str:
    return ", ".join(f"{v:,.0f}" if abs(v) >= 1e3 else f"{v:.3g}" for v in np.ravel(values))
