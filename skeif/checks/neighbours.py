"""Look for confounding that both models have missed, in the residuals of rows that are alike.

A row's treatment residual is unrelated to another row's outcome residual, unless both models err
where the two rows lie. The mean of those products is then a part of the estimate's bias. The test is
a second-order U-statistic, after Liu, Mukherjee and Robins (2020), on nearest neighbours.
"""

import numpy as np
from scipy import sparse, stats
from scipy.spatial import KDTree

from skeif import tables
from skeif.crossfit import Predictions
from skeif.exceptions import LearnerWarning, warn
from skeif.learners.default.encoding import Encoder, dense
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array, Mask, Positions

MOST_ROWS, MOST_COLUMNS, NEIGHBOURS = 10_000, 16, 10
LEVEL = 0.005


def warn_if_neighbours_agree(arms: Arms, predicted: Predictions, counted: Mask) -> bool:
    """Warn if the outcome's residuals follow the treatment's in neighbouring rows."""
    sample, rows = arms.sample, np.flatnonzero(counted)
    rows = rows[:: -(-len(rows) // MOST_ROWS)]
    regressions = np.array([each[rows] for each in arms.read(predicted)])
    codes, weights = arms.variable.values[rows], sample.weights[rows]
    residuals = sample.y[rows] - regressions[codes, np.arange(len(rows))]

    X = tables.take_rows(sample.X, rows)
    first, second, closeness = _neighbours(X, regressions.mean(axis=0))
    ways = [each[rows] for each in sample.design.ways] or [np.arange(len(rows))]
    # Rows of one cluster share more than their covariates.
    closeness *= np.all([each[first] != each[second] for each in ways], axis=0)
    links = sparse.csr_array((closeness, (first, second)), shape=(len(rows), len(rows)))
    links += links.T

    chances = enumerate(arms.probabilities(predicted)[1:], start=1)
    surprises = [weights * ((codes == code) - chance[rows]) for code, chance in chances]

    def test(residuals: Array) -> float:
        residuals, pvalues = weights * (residuals - np.average(residuals, weights=weights)), []
        for surprise in surprises:
            # Only the residuals of the model that is right are independent, and it may be either.
            terms = surprise * (links @ residuals), residuals * (links @ surprise)
            stderr = max(np.linalg.norm(np.bincount(way, each)) for way in ways for each in terms)
            pvalues.append(2 * stats.norm.sf(abs(terms[0].sum()) / (stderr or 1)))
        return min(pvalues) * len(pvalues)

    # Unclipped, a long tail leaves the test to a few pairs. But clipping skewed noise moves its mean
    # most where it is widest, which can pass for an error of the model. So the two must agree.
    pvalue = test(residuals.clip(*np.quantile(residuals, [0.02, 0.98])))
    if found := pvalue < LEVEL and test(residuals) < 10 * LEVEL:
        warn(
            "Some confounding is left: among rows with similar covariates, the errors of the "
            f"outcome model follow those of the propensity model (p = {pvalue:.1g}). Both have "
            "missed the same detail, and the interval does not include that bias. Add features "
            "that describe how the treatment was assigned. If the rows come in groups, pass "
            "those as fixed_effects= or clusters=.",
            LearnerWarning,
        )
    return bool(found)


def _neighbours(X: object, prognosis: Array) -> tuple[Positions, Positions, Array]:
    """Pairs of rows that are close in the ranks of the columns that matter most, and their weights."""
    n, target = len(prognosis), stats.rankdata(prognosis)[:, None]
    table = dense(Encoder().fit_transform(X, np.arange(n), target, [], MOST_COLUMNS))
    if not table.shape[1]:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    ranks = stats.rankdata(table, axis=0) / n - 0.5
    slopes = np.abs(np.linalg.lstsq(ranks, target[:, 0] / n - 0.5, rcond=1e-8)[0])
    # Half of the distance is in the columns that move the prognosis, and half in all alike.
    points = ranks * np.sqrt(slopes + slopes.mean())
    # Among many equal rows, the search would be slow and would give every row the same neighbours.
    points += 1e-6 * np.random.default_rng(0).random(points.shape)
    nearest = KDTree(points).query(points, NEIGHBOURS + 1, eps=1)[1][:, 1:]
    # The finest detail is shared only with the very nearest rows.
    closeness = np.tile(np.arange(1, NEIGHBOURS + 1) ** -0.5, n)
    return np.arange(n).repeat(NEIGHBOURS), nearest.ravel(), closeness
