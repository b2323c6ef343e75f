"""How many values each covariate lacks, and whether that leaves confounding behind.

A learner adjusts for a covariate only in the rows that have it. In those rows, least squares shows
what leaving it out would do to the treatment's slope (Hausman's comparison). The rows with a gap
carry that bias into the estimate, in proportion to their share of the information.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from skeif import tables
from skeif.data.numeric import as_measurement
from skeif.data.probe import column_name, level_codes
from skeif.data.variables import blank_cells
from skeif.design.sampling import Design
from skeif.design.variance import Variance
from skeif.exceptions import warn
from skeif.inference.display import listed, share_text
from skeif.utils.arrays import Array, Mask, Positions, effective_size
from skeif.utils.projection import Projection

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
    elif tables.is_frame_of_numbers(X):
        counts = X.isna().to_numpy().sum(axis=0)
    else:
        counts = np.array([blank_cells(tables.get_column(X, j)).sum() for j in range(X.shape[1])])
    return {int(j): float(counts[j] / X.shape[0]) for j in np.flatnonzero(counts)}


def warn_if_gaps_confound(
    X: tables.Table,
    y: Array,
    treatments: Array,
    rows: Positions,
    design: Design,
    effects: Sequence[Positions] = (),
    stands_for: float = 1.0,
) -> None:
    """Name the covariates whose gaps are likely to move the estimate out of its interval.

    `treatments` has a column for each that could be confounded. Only `rows` count, and each
    `stands_for` so many of the table's. `effects` are groups with levels of their own.
    """
    if sparse.issparse(X):
        return
    rows = rows if design.weights is None else rows[design.weights[rows] > 0]
    if len(rows) > MOST_ROWS:
        stands_for *= len(rows) / MOST_ROWS
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False))
    X = tables.take_rows(X, rows)
    if not (shares := gap_shares(X)):
        return
    roles = _standardised(np.column_stack([y[rows], treatments[rows]]))
    terms = _most_related(X, roles, shares)
    regression = _Regression(roles, terms, design.subset(rows), [each[rows] for each in effects])
    gaps = {j: blank_cells(tables.get_column(X, j)) for j in terms if j in shares}
    biases = {
        together: regression.bias(together, missing) * np.sqrt(stands_for)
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
            f"{total.max():.1f} standard errors. Wrap the estimand in "
            "skeif.MultipleImputation, or fit the complete rows alone and compare. If a gap means "
            "that the question does not apply, fill it in with a value that says so."
        )


def _standardised(columns: Array) -> Array:
    spread = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(spread > 0, spread, np.inf)


def _terms(column: pd.Series) -> Array:
    """A column as a curve or as its commonest levels. A gap has a level of its own."""
    values, gaps = as_measurement(column), blank_cells(column)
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
        # They agree on most of the rows that either lacks, and on most of those that either has.
        alike = [
            j
            for j, own in left.items()
            if 2 * (own ^ first).sum() <= min((own | first).sum(), (~own | ~first).sum())
        ]
        yield tuple(alike), np.any([left.pop(j) for j in alike], axis=0)


@dataclass(frozen=True)
class _Regression:
    """Weighted least squares of the first of the `roles` on the others and the covariates' `terms`."""

    roles: Array
    terms: Mapping[int, Array]
    design: Design
    effects: Sequence[Positions]

    def bias(self, columns: Sequence[int], missing: Mask) -> Array:
        """For each treatment, the bias in standard errors, or zero if none is evident."""
        rows, count = np.flatnonzero(~missing), self.roles.shape[1] - 1
        own = [self.terms[j] for j in columns]
        others = [each for j, each in self.terms.items() if j not in columns]
        table = np.column_stack([self.roles, np.ones(len(missing)), *others, *own])[rows]
        if len(rows) < table.shape[1] + 20 or self.design.n_units_among(rows) < 3:
            return np.zeros(count)
        design = self.design.subset(rows)
        if self.effects:
            groups = [pd.factorize(each[rows])[0] for each in self.effects]
            projection = Projection(sorted(groups, key=np.max, reverse=True), design.weights)
            table = np.column_stack([projection.residual(each) for each in table.T])
        short = table[:, : -sum(each.shape[1] for each in own)]
        slope, influence, information = _slopes(table, design.weights, count)
        without, its_influence, its_information = _slopes(short, design.weights, count)

        def stderr(values: Array) -> Array:
            return Variance(design, values).stderr + 1e-8

        evident = np.abs(without - slope) > EVIDENT * stderr(its_influence - influence)
        weights = self.design.row_weights
        lacking = weights[missing].sum() * its_information
        having = weights[rows].sum() * information
        share = lacking / (lacking + having)
        # The slope among the rows with a gap is as noisy as their number makes it.
        noise = np.sqrt(effective_size(weights[rows]) / effective_size(weights[missing]))
        spread = np.hypot((1 - share) * stderr(influence), share * noise * stderr(its_influence))
        return np.asarray(evident * share * (without - slope) / spread)


def _slopes(table: Array, weights: Array | None, count: int) -> tuple[Array, Array, Array]:
    """The first column's slopes on the next `count`, their influence, and their information."""
    y, X = table[:, 0], table[:, 1:]
    weighted = X if weights is None else X * weights[:, None]
    gram = weighted.T @ X / len(X) + 1e-8 * np.eye(X.shape[1])  # terms may be collinear
    inverse = linalg.cho_solve(linalg.cho_factor(gram), np.eye(len(gram)))
    slopes = inverse @ (weighted.T @ y) / len(X)
    residuals = (y - X @ slopes) * np.sqrt(len(X) / (len(X) - X.shape[1]))
    influence = (weighted @ inverse[:, :count]) * residuals[:, None]
    return slopes[:count], influence, 1 / np.diag(inverse)[:count]
