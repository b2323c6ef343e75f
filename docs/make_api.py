"""Write docs/api.md from the docstrings: python docs/make_api.py [--check]

The page is plain Markdown, so that it reads the same in the repository as in the built manual.
"""

import argparse
import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import griffe

import skeif
from skeif.base import BaseEstimand, CrossFitEstimand
from skeif.base.protocol import PARAMETERS

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

Every public name, with its docstring. `help(name)` shows the same text. To choose a class, start from
[your question](estimands.md); the [glossary](glossary.md) explains the terms. In the formulas, Y is the
outcome, A the treatment, X the covariates, ψ the quantity and φ its influence function.

<!-- Written by docs/make_api.py: change the docstrings, and run it again. -->"""
FAMILIES = {
    "average_effects": "Average effects",
    "partially_linear": "Slopes and instruments",
    "who_benefits": "Who benefits",
    "doses": "Continuous treatments",
    "survival": "Survival",
    "did": "Difference in differences",
    "discontinuity": "Regression discontinuity",
    "strategies": "Treatments that change over time",
    "summaries": "Summaries and importance",
}
MODULES = {
    "calculus": "The calculus",
    "learners": "Learners",
    "diagnostics": "Diagnostics",
    "datasets": "Data sets",
    "exceptions": "Errors and warnings",
}
EXTENDING = [
    "base.CrossFitEstimand",
    "base.Solution",
    "data.Role",
    "data.Sample",
    "data.Variable",
    "crossfit.Nuisance",
    "crossfit.Features",
    "crossfit.Loss",
    "targeting.fluctuate",
]
# The public members, where they are not simply those that a class adds.
MEMBERS = {
    "BaseEstimand": "fit conf_int summary score",
    "Estimate": (
        "stderr covariance conf_int pvalue joint_pvalue summary sequential stack against within sum"
    ),
    "CrossFitEstimand": "nuisances solve check_parameters conclude",
    "Sample": "mean average estimate",
    "Variable": "masks features",
}
ESTIMAND_METHODS = ("predict", "event_study", "robust_conf_set")


class Shown(str):
    """Text that a signature prints without quotes."""

    __repr__ = str.__str__


def signature(function: Any) -> str:
    """The parameters and their defaults, without annotations."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # exceptions and properties have none
        return ""
    plain = []
    for each in parameters:
        default = Shown("...") if re.match("<(?!class)", repr(each.default)) else each.default
        if each.name != "self" and not each.name.startswith("_"):
            plain.append(each.replace(annotation=each.empty, default=default))
    return str(inspect.Signature(plain))


def entry(name: str, kind: Any, text: str) -> str:
    kind = f" ({kind})" if kind else ""
    return f"- `{name}`{kind}{': ' if text else ''}{' '.join(text.split())}"


def described(thing: Any, shared: bool = False) -> Iterator[str]:
    """A docstring's paragraphs in Markdown, without the `shared` parameters' usual text."""
    text = inspect.getdoc(thing) or ""
    for section in griffe.Docstring(text).parse("numpy", warnings=False):
        kind = section.kind.value
        if kind == "text":
            yield section.value
        elif kind in ("parameters", "attributes"):
            # The parser splits "a, b : type" for parameters, and drops the defaults.
            kinds = dict(re.findall(r"^(\w+) : (.*)$", text, re.MULTILINE))
            lines = [
                entry(each.name, kinds.get(each.name, each.annotation), each.description)
                for each in section.value
                if not (shared and each.description == PARAMETERS.get(each.name, "  ")[1])
            ]
            if lines:
                yield from (f"{kind.capitalize()}:", "\n".join(lines))
        elif kind in ("returns", "raises"):
            for each in section.value:
                what = getattr(each, "name", "") or each.annotation
                if each.description:
                    yield f"{kind.capitalize()} `{what}`: {' '.join(each.description.split())}"
        elif kind == "admonition":
            yield section.value.description


def members(thing: type) -> list[str]:
    if thing.__name__ in MEMBERS:
        return MEMBERS[thing.__name__].split()
    if issubclass(thing, BaseEstimand):
        return [name for name in ESTIMAND_METHODS if hasattr(thing, name)]
    if not thing.__module__.startswith(("skeif.calculus", "skeif.diagnostics", "skeif.datasets")):
        return []
    own = {name: each for name, each in vars(thing).items() if not name.startswith("_")}
    return [
        name
        for name, each in own.items()
        if (inspect.isfunction(each) or isinstance(each, property)) and each.__doc__
    ]


def documented(path: str) -> Iterator[str]:
    thing, name = resolve_name(f"skeif.{path}"), path.rpartition(".")[2]
    is_class = inspect.isclass(thing)
    is_estimand = is_class and issubclass(thing, BaseEstimand)
    yield f"### {path}"
    call = f"skeif.{path}{signature(thing)}"
    if is_estimand and thing not in (BaseEstimand, CrossFitEstimand):
        call += f"\n    .fit{signature(thing.fit)}"
    yield f"```py\n{call}\n```"
    yield from described(thing, shared=is_estimand)
    for member in members(thing) if is_class else ():
        yield f"#### `{name}.{member}{signature(getattr(thing, member))}`"
        yield from described(getattr(thing, member))


def sections() -> dict[str, Iterable[str]]:
    found: dict[str, list[str]] = {title: [] for title in (*FAMILIES.values(), *MODULES.values())}
    common = ["base.BaseEstimand"]
    for name in skeif.__all__:
        thing = getattr(skeif, name)
        if callable(thing):
            _, room, *rest = thing.__module__.split(".")
            title = FAMILIES[rest[0]] if room == "estimands" else MODULES.get(room)
            (found[title] if title else common).append(name)
    for module, title in MODULES.items():
        names = resolve_name(f"skeif.{module}").__all__
        things = {f"{module}.{name}": resolve_name(f"skeif.{module}.{name}") for name in names}
        found[title] += [
            path
            for path, thing in things.items()
            if (inspect.isclass(thing) or inspect.isfunction(thing))
            and thing.__name__ not in found[title]
        ]
    return {"What every estimand has": common, **found, "For a class of your own": EXTENDING}


def anchor(title: str) -> str:
    target = title.lower().replace(" ", "-").replace(".", "")
    return f"[{title.rpartition('.')[2]}](#{target})"


def page() -> str:
    parts = sections()
    contents = [
        f"| {anchor(title)} | {', '.join(map(anchor, paths))} |" for title, paths in parts.items()
    ]
    paragraphs = [
        INTRODUCTION,
        "\n".join(["| Part | Names |", "|---|---|", *contents]),
        "## Shared parameters",
        "An estimand's own entry lists only the parameters that are not described here.",
        "\n".join(entry(name, *each) for name, each in PARAMETERS.items()),
    ]
    for title, paths in parts.items():
        paragraphs += [f"## {title}", *(each for path in paths for each in documented(path))]
    return "\n\n".join(paragraphs) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if the page is out of date")
    if not parser.parse_args().check:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        sys.exit("docs/api.md is out of date. Run: python docs/make_api.py")


if __name__ == "__main__":
    main()
