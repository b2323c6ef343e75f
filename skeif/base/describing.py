"""Make a fit's `description_`, while its sample is still at hand."""

import platform
import sys
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from skeif.base.words import Words, unknown_question
from skeif.crossfit import Nuisance
from skeif.data import Sample, Variable
from skeif.inference import display
from skeif.inference.description import Description, Question
from skeif.utils.arrays import Array

RUG = 500
# Parameters that any family's question may put into words, with the value that goes without saying.
SHARED = {"population": "all", "contrast": "difference", "level": None}
METHODS = {"one_step": "one-step", "estimating_equation": "estimating equation", "tmle": "TMLE"}
LIBRARIES = {"skeif": "skeif", "sklearn": "scikit-learn", "numpy": "NumPy", "scipy": "SciPy"}


def describe(
    fit: Any, sample: Sample, nuisances: Sequence[Nuisance], supplied: Collection[str]
) -> Description:
    """`supplied` are the columns that came in `predictions=`."""
    words, roles = Words(sample, fit.labels_), fit.declared_roles()
    counted: Any = slice(None) if sample.design.counted is None else sample.design.counted
    question = _question(fit, words)
    groups = [name for name, role in roles.items() if role.kind == "levels" and role.covariate]
    sizes = {
        role: _sizes(sample[role], counted)
        for role, columns in sample.variables.items()
        if role in ("treatment", "instrument", *groups) and len(columns) == 1 and columns[0].levels
    }
    titles = {role: sample[role].name for role in sample.variables}
    titles |= {role: words.name(role) for role in titles if role in roles and roles[role].several}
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
    parameters = {name: v for name, v in vars(fit).items() if name[0] != "_" and name[-1] != "_"}
    settings, unit = _settings(fit, sample, parameters), "units" if design["units"] else "rows"

    facts = {"outcome": words.y} | {key: settings[key] for key in settings.keys() & {"event"}}
    # Groups are the table's own rows, so they need no line of counts.
    arms = {role: each for role, each in sizes.items() if role not in groups}
    facts |= _roles_read(fit, words, arms, unit) | fit.read_back(sample)
    facts["quantity" if question.reading == "level" else "contrast"] = question.quantity
    facts["population"] = question.population
    for name in (name for name in settings if name in fit._qualifiers):
        facts.setdefault(name.replace("_", " "), settings[name])
    if adjusts or (nuisances and sample.variables):
        facts["covariates"] = display.listed(covariates, 10) or "none"
    if covariates and sample.schema.gaps:
        facts["gaps"] = _gaps(sample, covariates)
    facts[unit] = _rows_text(sample, fit._weighted)
    if scheme := fit.result_._design.scheme:
        degrees = f"{int(fit.result_.degrees_of_freedom):,} degrees of freedom"
        facts["design"] = f"{scheme.text(fit.result_._design.counted)}; {degrees}"

    return Description(
        question,
        facts,
        settings,
        {"y": sample.outcome.name} | titles,
        {role: [str(each.name) for each in found] for role, found in sample.variables.items()},
        fit._offers,
        fit._tables,
        covariates,
        sizes,
        _rug(sample, question.along, counted),
        parameters,
        sample.schema.named,
        learners,
        getattr(fit, "_seed", None),
        design,
        _versions(learners.values()),
    )


def notebook_tables(fit: Any) -> list[display.Table]:
    """What a notebook shows below the estimates: how they were made, and the losses."""
    facts, design = dict(fit.description_.facts), fit.description_.design
    if method := METHODS.get(fit.description_.parameters.get("method")):
        facts["method"] = method
    if design["folds"]:
        facts["folds"] = "1, so no cross-fitting" if design["folds"] == 1 else str(design["folds"])
        facts["folds"] += f", repeated {design['repeats']} times" * (design["repeats"] > 1)
    tables = [display.Table("", [], list(facts.items()), labels=2)]
    if losses := [
        (name, f"{v:,.0f}" if v >= 1e3 else f"{v:.4g}") for name, v in fit.losses_.items()
    ]:
        kind = "training loss" if design["folds"] == 1 else "out-of-fold loss"
        tables.append(display.Table("", ["nuisance", kind], losses))
    return tables


def _question(fit: Any, words: Words) -> Question:
    """The class's own question. One that was written for another formula would mislead."""
    nearest = next(c for c in type(fit).__mro__ if {"question", "solve"} & set(vars(c)))
    return fit.question(words) if "question" in vars(nearest) else unknown_question(fit, words)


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


def _settings(fit: Any, sample: Sample, parameters: Mapping[str, Any]) -> dict[str, str]:
    found = {}
    if fit.reference_ is not None:
        found["reference"] = f"{sample['treatment'].name} = {fit.reference_}"
    if len(sample.outcome.levels) == 2:
        found["event"] = f"{sample.outcome.name} = {sample.outcome.levels[1]}"
    if parameters.get("fixed_covariates"):
        found["for"] = "these rows"
    unsaid = SHARED | fit._qualifiers
    return found | {
        name: str(value)
        for name, value in parameters.items()
        if (name in unsaid and value is not None and value != unsaid[name])
        or (name in fit._asked and isinstance(value, Real | str))
    }


def _roles_read(fit: Any, words: Words, sizes: Mapping[str, Any], unit: str) -> dict[str, str]:
    """Each role's columns, and for those in `sizes` the count at each level."""
    sample, facts = words.sample, {}
    for role in filter(str.isidentifier, sample.variables):  # an expression may name other columns
        facts[role.replace("_", " ")] = words.name(role)
        if role == "fixed_effects":
            facts["fixed effects"] = ", ".join(map(_with_count, sample.variables[role]))
        if role not in sizes:
            continue
        counts = {a: f"{display.label_text(a)} ({n:,} {unit})" for a, n in sizes[role].items()}
        if role == "treatment":
            signed = (declared := fit.declared_roles().get(role)) and declared.signed
            reference = counts.pop(fit.reference_) if signed else display.label_text(fit.reference_)
            facts["reference"] = f"{words.treatment} = {reference}"
        facts[role] += f" = {display.listed(list(counts.values()), 8)}"
    return facts


def _rows_text(sample: Sample, weighted: bool) -> str:
    rows = sample.design
    clustered = rows.clusters is not None and rows.scheme is None  # a scheme has a line of its own
    text = f"{rows.count:,}" + f" in {rows.n_units:,} clusters" * clustered
    text += ", with sampling weights" * weighted
    if rows.counted is not None:
        text += f"; {rows.count - rows.counted.sum():,} of them have no weight"
    return text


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
