"""Make a fit's `description_`, while its sample is still at hand."""

import platform
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from skeif.base.words import Words, unknown_question
from skeif.crossfit import Nuisance
from skeif.data import Sample, Variable
from skeif.data.panel import UnitSample
from skeif.inference import display
from skeif.inference.description import Description, Question
from skeif.utils.arrays import Array

RUG = 500
# The question says these in its own words.
IN_THE_QUESTION = {*display.POINT_PARAMETERS, "level", "side", "for", "reference"}
LIBRARIES = {"skeif": "skeif", "sklearn": "scikit-learn", "numpy": "NumPy", "scipy": "SciPy"}


def describe(
    fit: Any, sample: Sample, nuisances: Sequence[Nuisance], supplied: Collection[str]
) -> Description:
    """`supplied` are the columns that came in `predictions=`."""
    words, counted = Words(sample, fit.labels_), _counted(sample)
    question = _question(fit, words)
    sizes = {
        role: _sizes(columns[0], counted)
        for role, columns in sample.variables.items()
        if role in ("treatment", "instrument", "subgroup") and columns[0].levels
    }
    adjusts = any(each.features.covariates is not None for each in nuisances)
    names = sample.schema.names or [f"x{j}" for j in range(sample.schema.width)]
    covariates = [str(names[j]) for j in sample.schema.covariates] if adjusts else []
    fitted = (each for each in nuisances if not (each.known or each.columns[0] in supplied))
    learners = {each.name: each.learner for each in fitted if not each.features.empty}
    partitions = fit._partitions
    design = {
        "rows": len(sample),
        "counted": len(sample) if sample.design.counted is None else int(counted.sum()),
        "units": hasattr(fit, "units_") and "unit" in sample.schema.levels,
        "known": bool(sample.probabilities),
        "clusters": sample.design.n_units if sample.design.unit == "cluster" else 0,
        "weighted": fit._weighted,
        "folds": partitions[0].size if partitions else 0,
        "repeats": len(partitions),
        "supplied": len(supplied),
    }
    return Description(
        question,
        _facts(
            fit,
            words,
            question,
            sizes,
            covariates if adjusts or (nuisances and sample.variables) else None,
        ),
        covariates,
        sizes,
        _rug(sample, question.along, counted),
        {name: v for name, v in vars(fit).items() if name[0] != "_" and name[-1] != "_"},
        sample.schema.named,
        learners,
        getattr(fit, "_seed", None),
        design,
        _versions(learners.values()),
    )


def _question(fit: Any, words: Words) -> Question:
    """The class's own question. One that was written for another formula would mislead."""
    nearest = next(c for c in type(fit).__mro__ if {"question", "solve"} & set(vars(c)))
    return fit.question(words) if "question" in vars(nearest) else unknown_question(fit, words)


def _counted(sample: Sample) -> Any:
    return slice(None) if sample.design.counted is None else sample.design.counted


def _sizes(variable: Variable, counted: Any) -> dict[Any, int]:
    pairs = zip(variable.levels, variable.masks, strict=True)
    return {level: int(np.count_nonzero(mask[counted])) for level, mask in pairs}


def _rug(sample: Sample, role: str | None, counted: Any) -> Array | None:
    if role is None:
        return None
    values = (sample.y if role == "y" else sample[role].values)[counted]
    if len(values) > 100 * RUG:
        values = values[np.random.default_rng(0).integers(len(values), size=100 * RUG)]
    values = np.sort(values[np.isfinite(values)])
    return values[np.linspace(0, len(values) - 1, min(RUG, len(values))).astype(int)]


def _facts(
    fit: Any,
    words: Words,
    question: Question,
    sizes: Mapping[str, Mapping[Any, int]],
    covariates: Sequence[str] | None,
) -> dict[str, str]:
    sample, settings = words.sample, fit._caption.facts()
    facts = {"outcome": words.y} | ({"event": settings["event"]} if "event" in settings else {})
    rows = "units" if isinstance(sample, UnitSample) else "rows"
    for role in sample.variables:
        if not role.isidentifier():  # a column that an expression names
            continue
        facts[role.replace("_", " ")] = words.name(role)
        if role == "fixed_effects":
            facts["fixed effects"] = ", ".join(map(_with_count, sample.variables[role]))
        if role not in sizes or role == "subgroup":  # the subgroups are the table's own rows
            continue
        counts = {
            each: f"{display.label_text(each)} ({n:,} {rows})" for each, n in sizes[role].items()
        }
        declared = fit.declared_roles().get(role)
        signed = role == "treatment" and declared is not None and declared.signed
        reference = counts.pop(fit.reference_) if signed else display.label_text(fit.reference_)
        facts[role] += f" = {display.listed(list(counts.values()), 8)}"
        if role == "treatment":
            facts[role] += " in the first period" * (rows == "units")
            facts["reference"] = f"{words.treatment} = {reference}"
    facts |= fit.read_back(sample)
    facts["quantity" if question.reading == "level" else "contrast"] = question.quantity
    facts["population"] = question.population
    for key, text in settings.items():
        if key not in IN_THE_QUESTION and key not in ("contrast", "outcome"):
            facts.setdefault(key.replace("_", " "), text)
    if covariates is not None:
        facts["covariates"] = display.listed(covariates, 10) or "none"
    if covariates and sample.schema.gaps:
        facts["gaps"] = _gaps(sample, covariates)
    return facts | {rows: fit._caption.design["rows"]}


def _with_count(groups: Variable) -> str:
    return f"{groups.name} ({np.count_nonzero(np.bincount(groups.values)):,} levels)"


def _gaps(sample: Sample, covariates: Sequence[str]) -> str:
    """Each covariate's share of missing values, the largest first."""
    shares = sorted(sample.schema.gaps.items(), key=lambda each: -each[1])
    texts = [f"{covariates[j]} {display.share_text(s)}" for j, s in shares if j < len(covariates)]
    sampled = sample.source is not None and len(sample.source.kept_rows) < len(sample)
    return ", ".join(texts) + " (in a sample of the rows)" * sampled


def _versions(learners: Collection[Any]) -> dict[str, str]:
    packages = dict(LIBRARIES)
    for learner in learners:
        steps = [step for _, step in getattr(learner, "steps", ())]
        for part in (learner, getattr(learner, "estimator", None), *steps):
            package = type(part).__module__.split(".")[0]
            package = "xgboost" if ".learners.default" in type(part).__module__ else package
            packages.setdefault(package, package)
    found = {name: getattr(sys.modules.get(p), "__version__", None) for p, name in packages.items()}
    versions = {name: str(version) for name, version in found.items() if version}
    return versions | {"Python": platform.python_version()}
