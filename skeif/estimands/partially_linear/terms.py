"""The columns that each get a slope, and the refusal of those that the data cannot tell apart."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skeif.data import Sample, Variable
from skeif.data.numeric import numeric_columns
from skeif.inference.display import listed
from skeif.nuisances.modifiers import first_dependent, modifier_terms
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array

ROUNDING = 1e-6  # wide enough for a sum that was stored in single precision
MOST_COVARIATES = 200  # beyond which the search among them would cost more than the learners


@dataclass(frozen=True, eq=False)
class Term:
    """A treatment or an instrument, times a modifier if it has one.

    `source` is the variable's name among the nuisances, and `name` that of the product.
    """

    variable: Variable
    source: str
    label: Hashable
    text: str
    modifier: Array | None = None

    @property
    def name(self) -> str:
        role = self.source.partition("[")[0]
        return self.source if self.modifier is None else column_name(role, self.text)

    def times(self, values: Array) -> Array:
        return values if self.modifier is None else values * self.modifier


def named_columns(sample: Sample, role: str) -> dict[str, Variable]:
    """A role's columns, by their names among the nuisances. A single one has the role's own."""
    columns = sample.variables.get(role, ())
    return {role if len(columns) == 1 else column_name(role, each.name): each for each in columns}


def terms_of(sample: Sample, role: str) -> list[Term]:
    columns, modifiers = named_columns(sample, role), modifier_terms(sample)
    found = []
    for source, variable in columns.items():
        for position, (term, values) in enumerate(modifiers.items()):
            label: Hashable = variable.name
            if len(modifiers) > 1:
                label = term if len(columns) == 1 else (variable.name, term)
            if position:
                found.append(Term(variable, source, label, f"{variable.name} × {term}", values))
            else:
                found.append(Term(variable, source, label, variable.name))
    return found


def refuse_too_few_instruments(sample: Sample) -> None:
    treatments, instruments = (
        [each.name for each in sample.variables.get(role, ())]
        for role in ("treatment", "instrument")
    )
    if 0 < len(instruments) < len(treatments):
        raise ValueError(
            f"There are too few instruments: {len(instruments)} ({listed(instruments, 6)}) for "
            f"{len(treatments)} treatments ({listed(treatments, 6)}). Give at least one for each "
            "treatment, or leave a treatment that needs none in X, as a covariate."
        )


def refuse_collinear(sample: Sample, role: str) -> None:
    """Raise if a term is a linear combination of the others and of the covariates.

    That must be seen before the fit: afterwards, the learners' errors would pass for its variation.
    """
    terms = terms_of(sample, role)
    if len(terms) < 2:
        return
    columns = {term.text: term.times(_centred(sample, term.variable.values)) for term in terms}
    held = list(modifier_terms(sample).values())
    refuse_dependent(sample, _left_by(sample, held, columns), role, sizes=columns)
    width = 0 if sample.X is None or sample.source is not None else sample.X.shape[1]
    if not 0 < width <= MOST_COVARIATES:
        return
    covariates = []
    with suppress(ValueError):  # too many levels
        covariates = list(numeric_columns(sample.X).values())
    if 0 < len(covariates) <= min(MOST_COVARIATES, np.count_nonzero(sample.weights) / 2):
        left = _left_by(sample, held + covariates, columns)
        refuse_dependent(sample, left, role, " once X is taken out", sizes=columns)


def refuse_dependent(
    sample: Sample,
    columns: Mapping[str, Array],
    role: str,
    when: str = "",
    sizes: Mapping[str, Array] | None = None,
) -> None:
    """Name the first column that is a linear combination of those before it, and those.

    If the columns are residuals, `sizes` are what they were left of.
    """
    names, values = list(columns), list(columns.values())
    spread = np.sqrt([sample.average(each**2) for each in values])
    whole = spread if sizes is None else np.sqrt([sample.average(v**2) for v in sizes.values()])
    if (gone := spread <= ROUNDING * whole).any():
        raise ValueError(
            f"The {role} {names[gone.argmax()]!r} has no variation of its own{when}, so nothing "
            "can be learned from it. Leave it out, or the columns that determine it. With modifiers, "
            f"the {role} must vary within each of their levels."
        )
    if (last := first_dependent(values, sample.weights, ROUNDING)) is None:
        return
    scaled = np.column_stack(values) / spread * np.sqrt(sample.weights)[:, None]
    shares = np.abs(linalg.lstsq(scaled[:, :last], scaled[:, last])[0])
    partners = [repr(names[j]) for j in np.flatnonzero(shares > 1e-4 * shares.max())]
    raise ValueError(
        f"The {role}s are collinear{when}: {names[last]!r} is a linear combination of "
        f"{listed(partners, 6)}, so they cannot be told apart. Leave one of them out. Of the "
        "indicators of all the levels of a variable, leave out the reference."
    )


def _centred(sample: Sample, values: Array) -> Array:
    return np.asarray(values - sample.average(values))


def _left_by(sample: Sample, held: list[Array], columns: Mapping[str, Array]) -> dict[str, Array]:
    """The columns' residuals from least squares on an intercept and those that are `held`."""
    targets = _centred(sample, np.column_stack(list(columns.values())))
    design, roots = _centred(sample, np.column_stack(held)), np.sqrt(sample.weights)[:, None]
    design = design / np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
    slopes = linalg.lstsq(design * roots, targets * roots, cond=1e-10)[0]
    return dict(zip(columns, (targets - design @ slopes).T, strict=True))
