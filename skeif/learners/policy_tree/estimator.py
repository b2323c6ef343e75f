"""The scikit-learn face of the policy tree."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array, check_scalar
from sklearn.utils.validation import check_is_fitted

from skeif import tables
from skeif.learners.checks import AnyTable, checked_target, checked_weights
from skeif.learners.effects.contrast import Contrast
from skeif.learners.effects.ensemble import EffectEnsemble
from skeif.learners.policy_tree import splits
from skeif.learners.policy_tree.splits import best_split
from skeif.tables import kind_of
from skeif.utils.arrays import Array, Positions


@dataclass(frozen=True)
class Node:
    """Some rows' mean `value` and `share` of the weight. A leaf has no `children`."""

    value: float
    share: float
    column: int = -1
    split: Any = None
    conditions: tuple[str, ...] = ()
    children: tuple["Node", ...] = ()

    @property
    def action(self) -> str:
        return "treat" if self.value > 0 else "do not treat"

    def leaves(self, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], "Node"]]:
        """Each leaf, after the conditions that lead to it."""
        if not self.children:
            yield path, self
        for condition, child in zip(self.conditions, self.children, strict=True):
            yield from child.leaves((*path, condition))


class PolicyTree(RegressorMixin, AnyTable):
    """A few readable rules for whom to treat, to be used as an `effect_model`.

    The target is each row's benefit from treatment. The splits maximise its weighted sum over the
    leaves where its mean is above zero, and a leaf predicts that mean. A split that adds nothing
    to this sum is not made, so the tree tells who benefits and not by how much. `str()` of a
    fitted tree is its rules. An estimand gives it the default `effect_model`'s estimates as that
    target or, for a table on Dask, the rows' noisy scores.

    Up to depth 2 the tree is the exact optimum over these candidate splits:

    - Numbers and dates are cut between any two neighbouring values or, if there are more than
      `max_bins`, at that many quantiles. Gaps go to either side, or to a side of their own.
    - Text and categories, where a gap is a level, are parted in every way if there are up to 8
      levels. With more, a side is one level, or the levels whose mean target is below some value.

    A deeper tree takes at each node the first split of the best tree of depth 2. In `predict`, a
    gap where the fit saw none follows the larger side, and a new level follows the commonest.
    The time grows with the rows times the square of the number of columns.

    Parameters
    ----------
    max_depth : int, default=2
        The most conditions in a rule.
    min_samples_leaf : int, default=10
        The fewest rows in a leaf, not counting those of weight zero.
    max_bins : int, default=256
        The most values or levels of a column that are told apart. Rarer levels join the commonest.

    Attributes
    ----------
    tree_ : Node
        The root. A node has its rows' mean `value`, their `share` of the weight, its `action` in
        words, and none or two `children`, with the `conditions` that lead to them.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.
    """

    takes_contrast = True

    def __init__(self, max_depth: int = 2, min_samples_leaf: int = 10, max_bins: int = 256) -> None:
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.max_bins = max_bins

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it fits the target's sign, not its size
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        contrast: Contrast | None = None,
    ) -> Self:
        """Find the tree.

        Parameters
        ----------
        X : array, sparse matrix or data frame
            Numbers, text, categories and dates, with or without missing values.
        y : array-like of shape (n_rows,)
            Each row's benefit from treatment, or a noisy score with that mean.
        sample_weight : array-like of shape (n_rows,), optional
            Sampling weights. Their scale does not matter.
        contrast : optional
            Passed by an estimand, so that the default `effect_model`'s estimates take y's place.

        Returns
        -------
        self
        """
        check_scalar(self.max_depth, "max_depth", Integral, min_val=1)
        check_scalar(self.min_samples_leaf, "min_samples_leaf", Integral, min_val=1)
        check_scalar(self.max_bins, "max_bins", Integral, min_val=2)
        table = self._check_table(X, reset=True)
        count, width = table.shape
        target = checked_target(self, y, count)
        target = check_array(target, ensure_2d=False, dtype=float, input_name="y")
        weights = checked_weights(sample_weight, count)
        if contrast is not None:
            ensemble = EffectEnsemble(random_state=0).fit(table, target, weights, contrast=contrast)
            target = ensemble.predict(table)
        kept = np.flatnonzero(weights)
        weights, rewards = weights[kept], (weights * target)[kept]

        names = tables.column_names(table) or [f"x{j}" for j in range(width)]
        self._names, self._kinds = [str(name) for name in names], []
        values, bins = [], list[splits.Bins]()
        for j, name in enumerate(self._names):
            column = tables.get_column(table, j)
            self._kinds.append(kind := kind_of(column))
            values.append(own := splits.read(column, kind, name)[kept])
            bins.append(
                splits.LabelBins(own, weights, rewards, self.max_bins)
                if kind == "labels"
                else splits.OrderedBins(own, weights, self.max_bins)
            )

        def grow(rows: Positions, depth: int) -> Node:
            mass = weights[rows].sum()
            value, share = float(rewards[rows].sum() / mass), float(mass / weights.sum())
            found = depth and best_split(bins, rewards, rows, depth > 1, self.min_samples_leaf)
            if not found:
                return Node(value, share)
            j, candidate = found
            split = bins[j].split(candidate, rows, weights)
            left = split.left(values[j][rows])
            children = grow(rows[left], depth - 1), grow(rows[~left], depth - 1)
            conditions = split.conditions(self._names[j], self._kinds[j])
            return Node(value, share, j, split, conditions, children)

        self.tree_ = grow(np.arange(len(kept)), self.max_depth)
        return self

    def predict(self, X: Any) -> Array:
        """The mean benefit in each row's leaf. The rule is to treat where it is above zero."""
        check_is_fitted(self)
        table = self._check_table(X, reset=False)
        predicted = np.empty(table.shape[0])
        pending = [(self.tree_, np.arange(len(predicted)))]
        while pending:
            node, rows = pending.pop()
            if not node.children:
                predicted[rows] = node.value
                continue
            j = node.column
            values = splits.read(tables.get_column(table, j), self._kinds[j], self._names[j])
            left = node.split.left(values[rows])
            pending += zip(node.children, (rows[left], rows[~left]), strict=True)
        return predicted

    def __str__(self) -> str:
        if not hasattr(self, "tree_"):
            return repr(self)
        return "\n".join(
            f"{'if ' + ' and '.join(path) if path else 'everyone'}: {leaf.action} "
            f"(benefit {leaf.value:.3g}, {leaf.share:.1%} of rows)"
            for path, leaf in self.tree_.leaves()
        )

    def _check_table(self, X: Any, reset: bool) -> tables.Table:
        table = tables.as_table(X)
        if not tables.is_frame(table):
            is_flat = (X if hasattr(X, "ndim") else np.asarray(X)).ndim < 2
            given = X if is_flat else table  # a flat array is refused, as in scikit-learn
            table = check_array(given, accept_sparse="csc", dtype=None, ensure_all_finite=False)
        self._check_columns(table, tables.column_names(table) or [], reset)
        return table
