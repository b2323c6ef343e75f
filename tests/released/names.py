"""Public objects by their dotted paths, and their signatures as plain data."""

import inspect
import re
from pkgutil import resolve_name

from skeif.base import BaseEstimand


def parameters(path):
    """Each parameter's name, kind and default, or None for what is not called by users."""
    found = resolve_name(path)
    if not (inspect.isfunction(found) or inspect.isclass(found)):
        return None
    if inspect.isclass(found) and issubclass(found, BaseException):
        return None
    return [
        [name, each.kind.name, _default(each)]
        for name, each in inspect.signature(found).parameters.items()
    ]


def _default(parameter):
    if parameter.default is parameter.empty:
        return None
    plain = isinstance(parameter.default, str | int | float | tuple | None)
    return repr(parameter.default) if plain else "an object"


def public_paths(release):
    """Every export, every path and member that the manual names, and the methods of the classes."""
    pages = [release / "README.md", *release.glob("docs/*.md")]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    paths = set(re.findall(r"skeif(?:\.\w+)++(?!-)", manual))
    for module, names in re.findall(r"from (skeif[\w.]*) import ([\w, ]+)", manual):
        paths |= {f"{module}.{name}" for name in names.split(", ")}
    for path, names in re.findall(r"::: (\S+)\n +options: \{members: \[(.*?)\]", manual):
        paths |= {f"{path}.{name}" for name in names.split(", ")}
    for owner, member in re.findall(r"^#### `(\w+)\.(\w+)", manual, re.MULTILINE):
        paths |= {f"{path}.{member}" for path in paths if path.endswith(f".{owner}")}
    for module in ("", ".calculus", ".datasets", ".diagnostics", ".exceptions", ".learners"):
        paths |= {f"skeif{module}.{name}" for name in resolve_name(f"skeif{module}").__all__}
    for path in list(paths):
        found = resolve_name(path)
        if not isinstance(found, type) or issubclass(found, BaseException):
            continue
        if issubclass(found, BaseEstimand) or ".learners." in path:
            members = ["fit", "score", "predict", "predict_proba", "robust_conf_set"]
        elif re.search(rf"::: {path}\n\n", manual):  # the reference shows all its members
            members = [name for name in vars(found) if not name.startswith("_")]
        else:
            members = []
        paths |= {f"{path}.{name}" for name in members if hasattr(found, name)}
    return sorted(paths)
