"""What every estimand class is given when it is defined: signatures and shared documentation."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps
from textwrap import indent
from typing import Any

from skeif.utils.process import process_preserved

PARAMETERS = {
    "outcome_model": (
        "estimator, default None",
        "Learns the outcome: a regressor or, for a binary outcome, a classifier too.\n"
        "None is the default learner.",
    ),
    "propensity_model": (
        "classifier, default None",
        "Learns the probability of each arm, through `predict_proba`. None is the default learner.",
    ),
    "treatment_model": (
        "estimator, default None",
        "Learns the treatment: a regressor or, for a binary treatment, a classifier too.\n"
        "None is the default learner.",
    ),
    "instrument_model": (
        "estimator, default None",
        "Learns the instrument from the covariates. None is the default learner.",
    ),
    "effect_model": (
        "regressor, default None",
        "Learns the effect by regressing the rows' scores on the covariates. None combines three\n"
        "estimates by the default learners.",
    ),
    "missingness_model": (
        "classifier, default None",
        "Learns the probability that the outcome is observed. None is the default learner.",
    ),
    "missing": (
        '{"raise", "adjust"}, default "raise"',
        '"adjust" takes missing outcomes to be missing at random given treatment and covariates.',
    ),
    "method": (
        '{"one_step", "estimating_equation", "tmle"}, default "one_step"',
        "How the plug-in's bias is removed. Where the first two coincide, both give that number.",
    ),
    "cv": (
        "int, splitter or list of (train, test) positions, default 5",
        "An int makes shuffled folds, stratified by a discrete treatment and keeping clusters\n"
        "whole. Test sets must partition the rows. 1 fits and predicts on all rows.",
    ),
    "n_repeats": (
        "int, default 1",
        "Repeats the split. The estimate and the influence are means over the repeats.",
    ),
    "n_orders": (
        '"auto" or int, default "auto"',
        "How often the rows are dealt into folds that teach in turn. The result is the mean over\n"
        "these orders, which moves less with the seed. With the default `effect_model` and an int\n"
        '`cv`, "auto" is 8 for a rule and 12 for a ranking, in all repeats together, and at most\n'
        "80,000 over the number of rows, rounded up. Otherwise it is 1.",
    ),
    "keep_models": ("bool, default True", "False drops each fitted learner once it has predicted."),
    "n_jobs": ("int, default None", "Parallel fits, as in joblib. Results do not depend on it."),
    "random_state": (
        "int, RandomState, Generator or None, default None",
        "Seeds the folds and every learner left unseeded, nested ones too.",
    ),
    "verbose": (
        '"auto" or bool, default "auto"',
        '"auto" shows a progress bar once a fit passes two seconds in a terminal or notebook.',
    ),
    "clip": (
        '"auto", float or None, default "auto"',
        'A floor on the probabilities that are divided by. "auto" shrinks as the arm grows and\n'
        "scales with its share of the rows.",
    ),
    "fixed_covariates": (
        "bool, default False",
        "False is about the population that the rows were drawn from. True is about these rows: the\n"
        "estimate is the same, and the interval counts only the noise in their outcomes.",
    ),
    "calibrate": (
        "bool, default False",
        "True recalibrates the out-of-fold propensities before they are used.",
    ),
    "reference": (
        "a level of the treatment, default None",
        "The level that the others are compared with. By default the smallest number, False, an\n"
        "ordered categorical's first level, or a baseline word such as no, control or placebo.",
    ),
    "pool": (
        '"auto" or bool, default "auto"',
        "False fits one outcome model per arm; True fits one, with the treatment as a feature.\n"
        '"auto" is per arm for a learner that you give; the default learner does what suits it.',
    ),
}
HINTS = {
    "groups": " Pass groups as clusters=.",
    "fixed_effects": (
        " Fixed effects are for PartiallyLinearEffect, ExpectedConditionalCovariance and the classes "
        "that weight by a propensity, such as AverageTreatmentEffect. Use one of those or, if every "
        "group has many rows, leave the groups in X as a categorical column."
    ),
}


def prepare_class(cls: Any, base: type) -> None:
    """Give a subclass of `base` its constructor, its signatures and its routing requests."""
    if "__init__" not in vars(cls) and (inspect.get_annotations(cls) or len(cls.__bases__) > 1):
        docstring = cls.__doc__
        dataclass(eq=False, repr=False, match_args=False)(cls)
        cls.__doc__ = docstring
    own = [] if cls.__init__ is object.__init__ else list(inspect.signature(cls).parameters)
    cls.__doc__ = documented(cls.__doc__, own, cls._shared_attributes)
    for name in ("fit", "score"):
        method = getattr(cls, name)
        if inspect.unwrap(method) is getattr(base, name):
            setattr(cls, name, method := with_roles(method, cls.roles))
        parameters = inspect.signature(method).parameters.values()
        metadata = [each.name for each in parameters if each.default is None and each.name != "y"]
        setattr(cls, f"_{cls.__name__}__metadata_request__{name}", dict.fromkeys(metadata, True))


def documented(docstring: str | None, parameters: Iterable[str], shared_attributes: str) -> str:
    """The docstring with sections that also describe the shared parameters and attributes."""
    text, *examples = inspect.cleandoc(docstring or "").partition("\n\nExamples\n--------")
    text, _, attributes = text.partition("\n\nAttributes\n----------")
    text, _, own = text.partition("\n\nParameters\n----------")
    entries: dict[str, str] = {}
    name = ""
    for line in own.strip("\n").splitlines():
        name = line.split(" :")[0] if line[:1].strip() else name
        entries[name] = entries.get(name, "") + line + "\n"
    described = [
        entries.get(name)
        or f"{name} : {PARAMETERS[name][0]}\n{indent(PARAMETERS[name][1], '    ')}"
        for name in parameters
        if name in entries or name in PARAMETERS
    ]
    if described:
        text += "\n\nParameters\n----------\n" + "\n".join(each.rstrip() for each in described)
    if attributes or shared_attributes:
        text += "\n\nAttributes\n----------" + attributes + shared_attributes
    return text + "".join(examples)


def with_roles(method: Callable[..., Any], roles: Iterable[str]) -> Callable[..., Any]:
    """`method` with its `**roles` spelt out, for `help`, for routing and to catch misspellings."""
    method = inspect.unwrap(method)
    signature = inspect.signature(method)
    kept = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    names = [name for name in roles if name not in signature.parameters]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in names
    ]
    accepted = [each.name for each in kept[1:] + added]

    @wraps(method)
    def spelt_out(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in accepted:
                raise TypeError(
                    f"{type(self).__name__}.{method.__name__}() got an unexpected keyword argument "
                    f"{name!r}. It takes {', '.join(accepted)}.{HINTS.get(name, '')}"
                )
        with process_preserved():
            return method(self, *arguments, **keywords)

    spelt_out.__signature__ = signature.replace(parameters=kept + added)  # type: ignore[attr-defined]
    return spelt_out
