"""`Sample`: the checked data that every formula reads."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skeif.data.variables import Variable
from skeif.design.sampling import Design
from skeif.inference import Estimate
from skeif.partitions.source import Source
from skeif.tables import Table
from skeif.utils.arrays import Array, Positions, two_values
from skeif.utils.sharing import UNSHARED, Shared

T = TypeVar("T")
S = TypeVar("S", bound="Sample")


@dataclass(frozen=True)
class Role:
    """How an estimand reads one argument of `fit`.

    Parameters
    ----------
    kind : {"levels", "number", "columns", "labels", "chance", "own"}
        Discrete levels; a number (two words count as 0 and 1); one or more columns of numbers
        or words; one or more columns of identifiers, with any number of levels in no order;
        the known probability of each level of the role named by `of`; or columns that the
        estimand codes by itself, which it finds in `Sample.own`.
    required : bool, default True
    two_levels : bool, default False
        Whether more than two levels are refused.
    signed : bool, default True
        Whether the sign of the estimate depends on which level is the reference.
    covariate : bool, default False
        Whether the role is also a covariate: named, it stays in X; as an array, it is added.
    of : str or tuple of str, default "treatment"
        For a known probability, the role whose levels it belongs to. Of several, the first given.
    reference : level, optional
        The level that the others are compared with.
    may_be_outcome : bool, default False
        Whether the role may repeat the outcome, as when a covariance is to be a variance.
    may_have_gaps : bool, default False
        Whether missing values are kept: as NaN among numbers, and as -1 among levels or labels.
    may_be_constant : bool, default False
        Whether every row may have the same value. Labels always may.
    needs_outcome : bool, default True
        Whether only the rows with an outcome count when the levels are checked for enough rows.
    several : bool, default False
        Whether a number may have several columns.
    many_levels : bool, default False
        Whether there may be hundreds of levels, and among more than two, some with a single row.
    take : callable (inputs, argument, value) -> list of Series, optional
        For the kind "own", what finds the columns in the argument.
    """

    kind: Literal["levels", "number", "columns", "labels", "chance", "own"]
    required: bool = True
    two_levels: bool = False
    signed: bool = True
    covariate: bool = False
    of: str | tuple[str, ...] = "treatment"
    reference: Any = None
    may_be_outcome: bool = False
    may_have_gaps: bool = False
    may_be_constant: bool = False
    needs_outcome: bool = True
    several: bool = False
    many_levels: bool = False
    take: Callable[[Any, str, Any], list[pd.Series]] | None = None


@dataclass
class Schema:
    """How `fit` read its table, so that `score` and `predict` read new rows in the same way."""

    names: list[Hashable] | None = None
    width: int = 0
    covariates: list[int] = field(default_factory=list)
    named: dict[str, Any] = field(default_factory=dict)
    added: dict[str, list[int]] = field(default_factory=dict)
    levels: dict[str, list[tuple[Any, ...]]] = field(default_factory=dict)
    choices: dict[Hashable, Any] = field(default_factory=dict)  # those of `Sample.chosen_in_fit`
    checked: set[Hashable] = field(default_factory=set)
    is_new: bool = False  # whether the rows at hand are new ones, for a finished fit
    supplied: frozenset[str] = frozenset()  # the columns of predictions=
    gaps: dict[int, float] = field(default_factory=dict)  # by position among the covariates
    has_stand_ins: bool = False  # whether rows with no weight took the values of others
    owner: str = "the estimand"


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked data. `sample["treatment"]` is a role, as a `Variable`.

    Attributes
    ----------
    X : table or None
        The covariates, in the container that they came in.
    y : array of shape (n,)
        The outcome as floats.
    weights : array of shape (n,)
        Sampling weights with mean 1.
    design : Design
        How the rows were sampled: their weights, clusters and any survey design.
    variables : mapping
        Each role's columns.
    probabilities : mapping
        For each role whose design is known, the probability of each of its levels.
    propensity : list of arrays, or None
        Those of the first such role.
    source : Source or None
        The Dask collection that the rows were read from, if they were.
    shared : Shared
        The work that this fit has in common with those of other outcomes.
    own : mapping
        The columns of each role of the kind "own", or what the estimand has made of them.
    """

    X: Table
    outcome: Variable
    variables: Mapping[str, tuple[Variable, ...]]
    propensity: Sequence[Array] | None
    design: Design
    index: pd.Index | None
    schema: Schema
    probabilities: Mapping[str, Sequence[Array]] = field(default_factory=dict)
    source: Source | None = None
    shared: Shared = field(default=UNSHARED, kw_only=True)
    own: Mapping[str, Any] = field(default_factory=dict, kw_only=True)

    def __getitem__(self, role: str) -> Variable:
        return self.variables[role][0]

    def __contains__(self, role: str) -> bool:
        return role in self.variables

    def get(self, role: str) -> Variable | None:
        return self[role] if role in self.variables else None

    def __len__(self) -> int:
        return self.design.count

    @property
    def y(self) -> Array:
        return self.outcome.values

    @property
    def rows(self) -> Design:
        """The design, under the name by which `Estimate` takes it."""
        return self.design

    @property
    def clusters(self) -> Positions | None:
        return self.design.clusters

    @property
    def sample_weight(self) -> Array | None:
        return self.design.weights

    @property
    def weights(self) -> Array:
        return self.design.row_weights

    @cached_property
    def bounds(self) -> tuple[float, float] | None:
        """The two values of a binary outcome, or None for any other."""
        return two_values(self.y)

    def average(self, values: np.ndarray) -> Any:
        """The weighted mean over rows, as a plain number or vector."""
        if self.sample_weight is None:
            return np.mean(values, axis=0)
        return self.sample_weight @ values / len(self)

    def mean(self, values: ArrayLike, labels: Sequence[Hashable] | None = None) -> Estimate:
        """The weighted mean over rows of an (n,) or (n, k) array, with its influence."""
        values = np.asarray(values, dtype=float)
        value = self.average(values)
        return self.estimate(value, values - value, labels)

    def mean_within(self, values: np.ndarray, rows: np.ndarray) -> Estimate:
        """E[values | rows], whose influence is 1{rows} / P(rows) · (values − ψ)."""
        return self.mean(rows * values) / self.mean(rows)

    def estimate(
        self, value: ArrayLike, influence: Array, labels: Sequence[Hashable] | None = None
    ) -> Estimate:
        """An `Estimate` from a value and its influence function at each row, before weighting."""
        if self.sample_weight is not None:
            influence = (influence.T * self.sample_weight).T
        return Estimate(value, influence, labels, rows=self.design)

    def extended(self, kind: type[S], **further: Any) -> S:
        """This sample as a family's own subclass, with the `further` fields that it adds."""
        shared = {each.name for each in fields(self)} & {each.name for each in fields(kind)}
        own = {name: getattr(self, name) for name in shared}
        return kind(**own | further)

    def chosen_in_fit(self, name: Hashable, choose: Callable[[], T]) -> T:
        """Fitted state: what `fit` chose from its data, which new rows then get too."""
        if name not in self.schema.choices:
            self.schema.choices[name] = choose()
        return self.schema.choices[name]

    def of_covariates(self, function: Callable[[Table], T]) -> T:
        """`function(X)`, which the fits of several outcomes work out only once."""
        return self.shared.once(function, [self.X], lambda: function(self.X))

    def check_once(self, name: Hashable, check: Callable[[], Any]) -> None:
        """Warn or refuse once in `fit`. New rows need not be fit to train on, and are not checked."""
        if not self.schema.is_new and name not in self.schema.checked:
            self.schema.checked.add(name)
            check()
