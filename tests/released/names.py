"""Public objects by their dotted paths, and their signatures as plain data."""

import inspect
from pkgutil import resolve_name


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
