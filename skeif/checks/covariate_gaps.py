"""How many values each covariate lacks, and whether that leaves confounding behind.

A learner adjusts for a covariate only in the rows that have it. In those rows, least squares shows
what leaving it out would do to the treatment's slope (Hausman's comparison). The rows with a gap
carry that bias into the estimate, in proportion to their share of the information.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from skeif import tables
from skeif.data.numeric import as_measurement
from skeif.data.probe import column_name, level_codes
from skeif.data.variables import is_missing
from skeif.exceptions import warn
from skeif.inference.display import listed, share_text
from skeif.utils.arrays import Array, Mask, Positions

MOST_ROWS, MOST_COVARIATES, MOST_LEVELS = 10_000, 40, 20
EVIDENT = 3.0  # the z statistic from which a covariate is taken to confound
HARMFUL = 1.0  # the bias, in standard errors of least squares, at which its interval covers 83%


def gap_shares(X: tables.Table) -> dict[int, float]:
    """The share of rows with a gap, for each column that has any, by position."""
    if X is None:
        return {}
    if sparse.issparse(X):
        counts: np.ndarray = np.bincount(X.indices[np.isnan(X.data)])
    elif isinstance(X, np.ndarray) and X.dtype.kind in "biuf":
        counts = np.isnan(X).sum(axis=0) if np.isnan(X.min()) else np.zeros(0)
    else:
        counts = np.array([_gaps(tables.get_column(X, j)).sum() for j in range(X.shape[1])])
    return {int(j): float(counts[j] / X.shape[0]) for j in np.flatnonzero(counts)}


def _gaps(column: pd.Series) -> Mask:
    is_text = pd.api.types.infer_dtype(column, skipna=True) in ("string", "categorical")
    return is_missing(column) if is_text else column.isna().to_numpy()


def warn_if_gaps_confound(
    X: tables.Table,
    outcomes: Array,
    treatments: Array,
    rows: Positions,
    size: float,
    clusters: Positions | None = None,
    effects: Sequence[Positions] = (),
) -> None:
    """Name the covariates whose gaps are likely to move the estimate out of its interval.

    `outcomes` and `treatments` have a column for each that could be confounded. Only `rows` count,
    and they stand for `size` equally weighted ones. `effects` are groups with levels of their own.
    """
    if sparse.issparse(X):
        return
    if len(rows) > MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False))
    X = tables.take_rows(X, rows)
    if not (shares := gap_shares(X)):
        return
    roles = _standardised(np.column_stack([outcomes[rows], treatments[rows]]))
    terms = _most_related(X, roles, shares)
    design = pd.DataFrame(np.column_stack([roles, np.ones(len(rows)), *terms.values()]))
    for groups in effects:
        design -= design.groupby(groups[rows]).transform("mean")
    owners = np.repeat([-1, *terms], [roles.shape[1] + 1, *(t.shape[1] for t in terms.values())])
    units = np.arange(len(rows)) if clusters is None else pd.factorize(clusters[rows])[0]
    gaps = {j: _gaps(tables.get_column(X, j)) for j in terms if j in shares}
    biases = {
        together: _bias(design.to_numpy(), outcomes.shape[1], owners, together, missing, units)
        * np.sqrt(size / len(rows))
        for together, missing in _missing_together(gaps)
    }
    total = np.abs(sum(biases.values(), np.zeros(1)))
    if total.max() > HARMFUL:
        ranked = sorted(biases, key=lambda each: -abs(biases[each][total.argmax()]))
        named = [j for each in ranked if biases[each][total.argmax()] for j in each]
        names = [f"{column_name(X, j)} ({share_text(shares[j])} missing)" for j in named]
        warn(
            f"The gaps in column {listed(names, 5)} of X leave confounding behind. A covariate is "
            "adjusted for only in the rows that have it, and there it is related to both the "
            "treatment and the outcome. By a linear approximation, the estimate is off by about "
            f"{total.max():.1f} standard errors. Fit the complete rows alone and compare, or use "
            "multiple imputation with the outcome among its predictors. If a gap means that the "
            "question does not apply, fill it in with a value that says so."
        )


def _standardised(columns: Array) -> Array:
    spread = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(spread > 0, spread, np.inf)


def _terms(column: pd.Series) -> Array:
    """A column as a curve or as its commonest levels. A gap has a level of its own."""
    values, gaps = as_measurement(column), _gaps(column)
    if values is None:
        codes = np.where(gaps, -1, level_codes(column))
        common = pd.Series(codes[~gaps]).value_counts().index[1:MOST_LEVELS].to_numpy()
        terms = 1.0 * (codes[:, None] == common)
    else:
        gaps = ~np.isfinite(values)
        ranks = pd.Series(values).rank(pct=True).to_numpy() - 0.5
        # Scaled first, since the squares of a code for missing would overflow.
        line = values / max(np.abs(values[~gaps]).max(initial=0), 1e-300)
        bends = [ranks, ranks**2] if len(np.unique(values[~gaps])) > 2 else []
        terms = np.column_stack([line, *bends])
        terms[gaps] = 0.0
    return _standardised(np.column_stack([terms, gaps]) if gaps.any() else terms)


def _most_related(X: tables.Table, roles: Array, shares: Mapping[int, float]) -> dict[int, Array]:
    """The terms of the covariates that are most correlated with a role, by position."""
    positions: Sequence[int] = range(X.shape[1])
    most = min(MOST_COVARIATES, max(X.shape[0] // 20, 1))
    if len(positions) > most:
        strengths = [
            np.abs(roles.T @ _terms(tables.get_column(X, j))).max(initial=0)
            / np.sqrt(max(1 - shares.get(j, 0), 0.05))
            for j in positions
        ]
        positions = np.argsort(strengths)[-most:].tolist()
    return {j: _terms(tables.get_column(X, j)) for j in positions}


def _missing_together(gaps: Mapping[int, Mask]) -> Iterator[tuple[tuple[int, ...], Mask]]:
    """Columns that lack mostly the same rows cannot stand in for each other, and count as one."""
    left = dict(gaps)
    while left:
        first = next(iter(left.values()))
        alike = [j for j, own in left.items() if 2 * (own & first).sum() > (own | first).sum()]
        yield tuple(alike), np.any([left.pop(j) for j in alike], axis=0)


def _bias(
    design: Array,
    n_outcomes: int,
    owners: Positions,
    columns: Sequence[int],
    missing: Mask,
    units: Positions,
) -> Array:
    """For each treatment and outcome, the bias in standard errors, or zero if none is evident.

    `design` holds the outcomes, the treatments, a constant, and the terms of the `owners`.
    """
    n_treatments, share = int(np.sum(owners < 0)) - n_outcomes - 1, missing.mean()
    design, units = design[~missing], units[~missing]
    if len(design) < design.shape[1] + 20:
        return np.zeros(n_treatments * n_outcomes)
    y, full = design[:, :n_outcomes], design[:, n_outcomes:]
    short = full[:, ~np.isin(owners[n_outcomes:], columns)]
    (slope, influence, information), (without, its_influence, its_information) = (
        _slopes(each, y, n_treatments) for each in (full, short)
    )

    def stderr(values: Array) -> Array:
        totals = pd.DataFrame(values.reshape(len(units), -1)).groupby(units).sum().to_numpy()
        return np.linalg.norm(totals, axis=0).reshape(slope.shape) + 1e-8

    evident = np.abs(without - slope) > EVIDENT * stderr(its_influence - influence)
    lacking, having = share * its_information, (1 - share) * information
    weight = (lacking / (lacking + having))[:, None]
    # The rows with a gap add to the precision, though less than the complete rows do.
    spread = np.hypot(
        (1 - weight) * stderr(influence), weight * stderr(its_influence) * np.sqrt(1 / share - 1)
    )
    return np.ravel(evident * weight * (without - slope) / spread)


def _slopes(X: Array, y: Array, count: int) -> tuple[Array, Array, Array]:
    """The first `count` slopes for each column of `y`, each row's influence, and the information."""
    gram = X.T @ X + 1e-8 * len(X) * np.eye(X.shape[1])  # terms may be collinear
    inverse = linalg.cho_solve(linalg.cho_factor(gram), np.eye(len(gram)))
    slopes = inverse @ (X.T @ y)
    residuals = (y - X @ slopes) * np.sqrt(len(X) / (len(X) - X.shape[1]))
    influence = (X @ inverse[:, :count])[:, :, None] * residuals[:, None, :]
    return slopes[:count], influence, 1 / np.diag(inverse)[:count]
