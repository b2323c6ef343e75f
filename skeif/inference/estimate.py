"""`Estimate`: a value with its influence values, closed under the chain rule."""

import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skeif.design.combinations import Combination, refuse_mixed
from skeif.design.leverage import Leverage
from skeif.design.sampling import Design, Identity
from skeif.design.variance import Variance
from skeif.exceptions import warn
from skeif.inference import display, intervals, linear, risks, sequential, sources
from skeif.inference.column import Column, Tabulated
from skeif.inference.display import Summary, interval_text
from skeif.inference.limits import PROBABILITY, UNLIMITED, limits_of, limits_of_sums
from skeif.inference.rules import PARTIALS
from skeif.inference.scale import Scale, is_linear, scale_and_null
from skeif.utils.arrays import Array


def _operator(function: np.ufunc, reflected: bool = False) -> Callable[[Any, Any], "Estimate"]:
    def method(self: "Estimate", other: Any) -> "Estimate":
        return _chain(function, (other, self) if reflected else (self, other))

    return method


class Estimate(Tabulated):
    """An estimated number, or a labelled vector of them, with its influence values.

    Arithmetic and numpy's smooth ufuncs apply the chain rule, so any smooth function of
    estimates from the same rows has a valid standard error. So do the linear maps of a vector:
    `weights @ result`, `result @ weights` and `result.sum()`. The weights are numbers in the order
    of the labels, a matrix of them, or an `Estimate`. A Series or a DataFrame is matched by label,
    and goes on the right.

    Each entry has one scale for its intervals and tests: plain, log (a ratio) or logit (a survival
    probability). Selecting, stacking and `against` keep it. `ratio - 1`, `100 * ratio`, `1 / ratio`
    and `1 - risk` map the ends of the interval and keep the test. On the plain scale, a risk with few
    events has Wilson's interval, and a sum or difference of such risks has Newcombe's.

    Parameters
    ----------
    value : float or array of shape (k,)
        The estimate.
    influence : array of shape (n,) or (n, k)
        Each row's influence, times its sampling weight scaled to mean 1.
    labels : sequence of k hashables, optional
        Names of a vector's entries. Positions by default.
    rows : Design, optional
        How the rows were sampled. A `Sample` supplies it.
    null : float or array of shape (k,), default NaN
        The value that means "no effect". NaN for a level, which has none.
    log_scale : bool, default False
        Whether intervals and tests are made for the logarithm.
    one_sided : bool, default False
        Whether only values above the null count against it.
    limits : pair of floats or of arrays of shape (k,), optional
        The range that the quantity is known to lie in, such as (0, 1). Intervals end there.
    """

    _sources = sources.NONE
    _progress: float | None = None  # of a sequential estimate: its units over those planned

    def __init__(
        self,
        value: ArrayLike,
        influence: ArrayLike,
        labels: Sequence[Hashable] | None = None,
        *,
        rows: Design | None = None,
        null: ArrayLike = np.nan,
        log_scale: bool = False,
        one_sided: bool = False,
        limits: Sequence[Any] | None = None,
    ) -> None:
        values = np.asarray(value, dtype=float)
        self._influence = influence = np.asarray(influence, dtype=float)
        if values.ndim > 1 or influence.shape[1:] != values.shape or not influence.ndim:
            raise ValueError(
                f"influence has shape {influence.shape} and value has shape {values.shape}. "
                "Give shape (n,) for one value, or (n, k) for k values."
            )
        if labels is not None and values.shape != (len(labels),):
            raise ValueError(f"There are {len(labels)} labels for a value of shape {values.shape}.")
        self.value: Any = values if values.ndim else float(values)
        self.labels: Any = None
        if values.ndim:
            self.labels = list(range(len(values)) if labels is None else labels)
        self._design = rows or Design(len(influence))
        self._null = np.broadcast_to(np.asarray(null, dtype=float), values.shape)
        self._scale, self._one_sided = Scale("log" if log_scale else "plain"), one_sided
        self._limits = _limits_like(limits, values.shape)

    @classmethod
    def stack(cls, parts: Mapping[Any, "Estimate"]) -> "Estimate":
        """Gather single estimates from the same rows into a vector, labelled by their keys."""
        estimates = list(parts.values())
        design, influences = _joined(estimates)
        stacked = cls(
            [estimate.value for estimate in estimates],
            np.stack(influences).T,
            list(parts),
            rows=design,
            null=[estimate._null for estimate in estimates],
            one_sided=all(estimate._one_sided for estimate in estimates),
            limits=list(zip(*(estimate._limits for estimate in estimates), strict=True)),
        )
        stacked._scale = Scale.stack([estimate._scale for estimate in estimates])
        stacked._sources = sources.stacked([estimate._sources for estimate in estimates])
        return _looked_at_like(stacked, estimates)

    def against(
        self, null: ArrayLike, *, log_scale: bool | None = None, one_sided: bool | None = None
    ) -> "Estimate":
        """The same estimate, to be tested against `null`.

        It keeps its scale and the sides of its test, unless `log_scale` or `one_sided` is given.
        """
        tested = copy(self)
        tested._null = np.broadcast_to(np.asarray(null, dtype=float), np.shape(self.value))
        if log_scale is not None:
            tested._scale = Scale("log" if log_scale else "plain")
        tested._one_sided = self._one_sided if one_sided is None else one_sided
        return tested

    def within(self, limits: Sequence[Any] | None) -> "Estimate":
        """The same estimate of a quantity known to lie between two limits, where intervals end."""
        return _changed(self, _limits=_limits_like(limits, np.shape(self.value)))

    @property
    def limits(self) -> tuple[Any, Any]:
        """The least and the most that the quantity can be: floats, or one of each per label."""
        lower, upper = self._limits
        return (float(lower), float(upper)) if self.labels is None else (lower, upper)

    def with_value(self, value: ArrayLike) -> "Estimate":
        """The same influence around a value that differs only to second order."""
        values = np.asarray(value, dtype=float)
        return _changed(self, value=float(values) if self.labels is None else values)

    @property
    def null(self) -> Any:
        """The value that means "no effect": a float, or one per label. NaN for a level."""
        return float(self._null) if self.labels is None else self._null

    @property
    def log_scale(self) -> bool:
        """Whether intervals and tests are made for the logarithm."""
        return bool(np.all(self._scale.of_ratio))

    @cached_property
    def _variance(self) -> Variance:
        if isinstance(self._design, Combination):
            return self._design.variance(self._influence)  # type: ignore[return-value]
        return Variance(self._design, self._influence, sources.of_kind(self._sources, Leverage))

    @property
    def influence(self) -> Array:
        """Each row's weighted influence, with the design's correction for uneven units."""
        return self._variance.influence

    @property
    def stderr(self) -> Any:
        """The standard error: a float, or one per label."""
        spread = self._variance.stderr
        return float(spread[0]) if self.labels is None else spread.copy()

    @property
    def covariance(self) -> Array:
        """The sampling covariance of the entries, of shape (k, k)."""
        return self._variance.covariance

    @property
    def degrees_of_freedom(self) -> float | None:
        """Those of the interval, or None if it is normal. For a vector, the least of its entries'.

        They are one less than the number of clusters, or of rows if those are few. Unequal clusters,
        few treated ones, unequal weights and skewed influence values lower them.
        """
        degrees = float(np.min(self._degrees, initial=np.inf))
        return None if degrees == np.inf else int(degrees) if degrees.is_integer() else degrees

    @property
    def _degrees(self) -> Array:
        degrees = self._variance.degrees.reshape(shape := np.shape(self.value))
        if not (few := self._has_few_events).any():
            return degrees
        # Wilson's interval allows for the skewness, and estimates no variance from plain rows.
        return np.where(few, self._variance.degrees_by_design.reshape(shape), degrees)

    @property
    def _skewness(self) -> Array:
        """What stretches one side of an interval. A quantity with two limits has no unseen tail."""
        skewness = self._variance.skewness.reshape(np.shape(self.value))
        return np.where(np.isfinite(self._limits).all(axis=0), 0.0, skewness)

    @property
    def _has_few_events(self) -> Array:
        """Which entries get their intervals and tests from `_hybrid`."""
        found = sources.of_kind(self._sources, risks.Risk).items()
        used = np.any([slopes[..., 0] != 0 for risk, slopes in found if risk.few], axis=0)
        if np.any(used):  # a probability of 0 or 1 has no logit
            used = used & (self._scale.has("plain") | self._scale.has("logit") & (self.stderr == 0))
        return np.broadcast_to(used, np.shape(self.value))

    @property
    def _hybrid(self) -> risks.Hybrid:
        return risks.Hybrid(sources.of_kind(self._sources, risks.Risk), self.value, self.stderr)

    @property
    def _joint_covariance(self) -> Array:
        """For its correlations. A risk with no event is uncertain too, and unrelated to the others."""
        covariance = self.covariance
        return covariance + np.diag(np.ravel(self._has_few_events) & (np.diag(covariance) == 0))

    def sequential(self, planned: float) -> "Estimate":
        """The same estimate, with intervals and tests that hold at every look at a growing table.

        `planned` is the number of units at which they are tightest: clusters if there are any, and
        else rows. Choose it before the first look, and keep it. Selecting and arithmetic keep it too.
        """
        if isinstance(planned, bool) or not isinstance(planned, Real) or not 2 <= planned < np.inf:
            raise ValueError(
                f"planned must be the number of units that the experiment is to reach, such as "
                f"100_000; got {planned!r}."
            )
        return _changed(self, _progress=sequential.units_of(self._design) / planned)

    def conf_int(
        self, alpha: float = 0.05, *, joint: bool = False, alternative: str = "two-sided"
    ) -> Array:
        """The 1 − alpha interval, of shape (2,) or (k, 2); `joint=True` covers all k at once.

        As in SciPy, `alternative="greater"` gives a lower limit alone, and `"less"` an upper one.
        The other end is then as far as the quantity can go.
        """
        intervals.check_alternative(alternative)
        width = self._critical_value(alpha, joint, one_sided=alternative != "two-sided")
        self._warn_if_off_scale(self.value, "The estimate")
        margins = intervals.margins(np.abs(width), self._skewness)
        ends = self._scale.ends(self.value, self.stderr, margins)
        if (few := self._has_few_events).any():
            ends = np.where(few, self._hybrid.ends(np.abs(width)), ends)
        if alternative != "two-sided":
            ends = np.where(width < 0, ends[::-1], ends)  # a level below 50% passes the estimate
            side = int(alternative == "greater")
            ends[side] = self._scale.extremes[side]
        # The truth lies within the limits, so cutting the interval there costs no coverage.
        return np.clip(ends, *self._limits).T

    def _critical_value(self, alpha: float, joint: bool, one_sided: bool) -> Any:
        intervals.check_alpha(alpha)
        if self._progress is not None:
            alpha /= (
                np.size(self.value) if joint else 1
            )  # the simulated band holds for one look only
            width = sequential.critical_value(alpha, self._degrees, self._progress, one_sided)
            return width * sequential.widening(self._sources, self.stderr)
        if joint:
            degrees = self._variance.joint_degrees
            alpha = intervals.pointwise_alpha(self._joint_covariance, alpha, degrees, one_sided)
        return intervals.statistic_at(alpha if one_sided else alpha / 2, self._degrees)

    def pvalue(
        self, null: ArrayLike | None = None, *, joint: bool = False, alternative: str | None = None
    ) -> Any:
        """The p-value against `null`: by default "no effect", and NaN where that has no meaning.

        `joint=True` adjusts each entry's for testing all of them, as the joint interval does.
        `alternative` is "two-sided", "less" or "greater", as in SciPy. By default it is the first,
        unless the estimate was made `one_sided`.
        """
        if null is not None and self.log_scale and np.any(np.asarray(null) <= 0):
            raise ValueError(f"A ratio is tested against a positive null, such as 1; got {null}.")
        if alternative is None:
            alternative = "greater" if self._one_sided else "two-sided"
        intervals.check_alternative(alternative)
        one_sided = alternative != "two-sided"
        statistic = self._statistic(self._null if null is None else null)
        statistic = intervals.ALTERNATIVES[alternative](statistic)
        if self._progress is not None:
            statistic = statistic / sequential.widening(self._sources, self.stderr)
            tail = sequential.pvalue(statistic, self._degrees, self._progress, one_sided)
            tail = np.minimum(tail * (np.size(self.value) if joint else 1), 1)
        else:
            tail = (1 if one_sided else 2) * intervals.upper_tail(statistic, self._degrees)
            if joint and self.labels is not None:
                tail = intervals.adjusted_pvalues(
                    tail, self._joint_covariance, self._variance.joint_degrees, one_sided
                )
        return tail if np.ndim(tail) else float(tail)

    def _statistic(self, null: ArrayLike) -> Array:
        """The critical value at which the interval reaches `null`, with the estimate's side as sign."""
        null, stderr = np.asarray(null, dtype=float), self.stderr
        self._warn_if_off_scale(null, "The null")
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = self._scale.distance(self.value, stderr, null) / stderr
        statistic = intervals.statistic_of(statistic, self._skewness)
        if (few := self._has_few_events).any():
            statistic = np.where(few, self._hybrid.statistic(null), statistic)
        return np.asarray(statistic)

    def _warn_if_off_scale(self, point: Any, subject: str) -> None:
        scale = self._scale
        if np.any(scale.has("log") & ((point - scale.origin) / scale.unit <= 0)):
            warn(
                f"{subject}, {point}, stands for a ratio of zero or less, which has no logarithm. "
                "To work on the plain scale, use .against(null, log_scale=False)."
            )

    def joint_pvalue(self, null: ArrayLike | None = None) -> float:
        """The Wald p-value of the hypothesis that every entry equals `null`, on the entries' scale.

        By default that is "no effect": 1 for a ratio and 0 for a difference. Where `null` is NaN, as
        for a level or a plain quotient, it is 0: give the value that you mean. Where a few
        clusters carry the entries, or they are `sequential`, it is their smallest p-value with
        Bonferroni's adjustment.
        """
        null = np.nan_to_num(self._null) if null is None else null
        if self._progress is not None:
            each = self.pvalue(null, joint=True, alternative="two-sided")
            return float(np.fmin.reduce(np.ravel(each)))
        statistics, covariance = np.atleast_1d(self._statistic(null)), self._joint_covariance
        if np.isinf(statistics[np.diag(covariance) > 0]).any():  # a null that the scale rules out
            return 0.0
        if len(statistics) == 1:
            return intervals.wald_pvalue(statistics, covariance, self._degrees.item())
        variance, count = self._variance, len(statistics)
        fewest = np.min(variance.degrees[variance.leaning], initial=np.inf)
        if fewest < 2 * count:  # too few units show how the entries vary together
            tails = 2 * intervals.upper_tail(np.abs(statistics), self._degrees)
            return float(min(count * np.min(tails[np.diag(covariance) > 0], initial=1), 1))
        return intervals.wald_pvalue(statistics, covariance, min(fewest, variance.joint_degrees))

    def summary(
        self, alpha: float = 0.05, *, joint: bool = False, fdr: bool = False
    ) -> pd.DataFrame:
        """One row per label: estimate, standard error, interval and p-value.

        `joint=True` gives the band that covers all entries at once, and p-values adjusted to match.
        `fdr=True` adds Benjamini and Hochberg's `qvalue`, the least false discovery rate at which
        the row is a discovery.
        """
        lower, upper = np.atleast_2d(self.conf_int(alpha, joint=joint)).T
        columns = {"estimate": self.value, "stderr": self.stderr, "lower": lower, "upper": upper}
        index = pd.Index(self.labels or ["estimate"], tupleize_cols=False)
        table = Summary({**columns, "pvalue": self.pvalue(joint=joint)}, index=index)
        table.attrs["heading"] = {"interval": interval_text(self, alpha, joint and len(index) > 1)}
        if fdr:
            table["qvalue"] = intervals.qvalues(np.atleast_1d(self.pvalue()))
            count = int(table["qvalue"].count())
            among = f"false discovery rate among {count} test{'s' * (count != 1)}"
            table.attrs["heading"]["qvalue"] = f"{among}, by Benjamini and Hochberg"
        return table

    def __getitem__(self, label: Any) -> "Estimate":
        if self.labels is None:
            raise TypeError("This estimate is a single number, with no labels to select by.")
        if isinstance(label, list):
            return Estimate.stack({each: self[each] for each in label})
        if label not in self.labels:  # the first parts of some labels select them all
            for start in [(label,), label] if isinstance(label, tuple) and label else [(label,)]:
                size = len(start)
                longer = (own for own in self.labels if isinstance(own, tuple) and len(own) > size)
                if found := [own for own in longer if own[:size] == start]:
                    rests = (own[size:] if len(own) > size + 1 else own[size] for own in found)
                    return Estimate.stack(
                        dict(zip(rests, map(self.__getitem__, found), strict=True))
                    )
        position = self._position(label)
        part = Estimate(
            self.value[position],
            self._column(position),
            rows=self._design,
            null=self._null[position],
            one_sided=self._one_sided,
            limits=[each[position] for each in self._limits],
        )
        part._scale, part._sources = self._scale[position], self._sources_at(position)
        return _looked_at_like(part, [self])

    def _column(self, position: int) -> Array:
        return self._influence[:, position]

    def _sources_at(self, position: int) -> sources.Sources:
        return sources.taken(self._sources, position)

    def _position(self, label: Hashable) -> int:
        if label in self.labels:
            return int(self.labels.index(label))
        if isinstance(label, float):  # a grid made by arithmetic holds 0.30000000000000004
            for position, known in enumerate(self.labels):
                if isinstance(known, float) and abs(known - label) <= 1e-12 * abs(label):
                    return position
        near = get_close_matches(str(label), [str(known) for known in self.labels], n=1)
        hint = f" Did you mean {near[0]}?" if near else ""
        raise KeyError(f"There is no label {label!r}; the labels are {self.labels}.{hint}")

    def __iter__(self) -> Iterator["Estimate"]:
        if self.labels is None:
            raise TypeError("This estimate is a single number, and cannot be iterated over.")
        return (self[label] for label in self.labels)

    def sum(self) -> "Estimate":
        """The sum of a vector's entries."""
        return self @ np.ones(np.shape(self.value))

    def __matmul__(self, weights: Any) -> "Estimate":
        return _weighted_sums(self, weights, on_left=False)

    def __rmatmul__(self, weights: Any) -> "Estimate":
        return _weighted_sums(self, weights, on_left=True)

    @property
    def __array__(self) -> None:
        # pandas never hands `series @ result` over. It asks for an array, which would lose the
        # labels, and fails obscurely without one. For any other caller this attribute is absent.
        caller = sys._getframe(1)
        if caller.f_code.co_name == "dot" and caller.f_globals["__name__"].startswith("pandas"):
            raise TypeError(
                "pandas cannot multiply by an Estimate. Write result @ weights.T, which matches "
                "the weights to the entries by label."
            )
        raise AttributeError("An Estimate is not an array. Use .value for its numbers.")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if function is np.matmul and method == "__call__" and not options:
            return self @ inputs[1] if inputs[0] is self else self.__rmatmul__(inputs[0])
        if method != "__call__" or options or function not in PARTIALS:
            raise TypeError(
                f"np.{function.__name__} cannot be applied to an Estimate in this way: only smooth "
                "functions, called plainly, carry a standard error. Use .value for the number."
            )
        return _chain(function, inputs)

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)

    def __neg__(self) -> "Estimate":
        return _chain(np.negative, (self,))

    def _paper_column(self) -> Column:
        return Column.of_estimate(self)

    def _repr_html_(self) -> str | None:
        return display.notebook_html(self) if display.wants_html() else None

    def __repr__(self) -> str:
        if self.labels is None:
            return f"Estimate(value={self.value:.6g}, stderr={self.stderr:.3g})"
        entries = zip(self.labels, self.value, self.stderr, strict=True)
        shown = (f"{label!r}: {value:.6g} (stderr {error:.3g})" for label, value, error in entries)
        return f"Estimate({', '.join(shown)})"


def average(estimates: Sequence[Estimate], dependent: bool = False) -> Estimate:
    """The mean value and mean influence of repeated estimates of one quantity.

    Repeats are `dependent` if the rows that one judges teach in another. Where little is learned but
    noise, that ties them together in a way that their influence does not show, and can double the
    variance of their mean. Its standard error is then raised to its bound, the mean of theirs.
    """
    value = np.mean([each.value for each in estimates], axis=0)
    influence = np.asarray(sum(each._influence for each in estimates)) / len(estimates)
    made_of = risks.averaged([each._sources for each in estimates])
    mean = _changed(estimates[0].with_value(value), _influence=influence, _sources=made_of)
    if not dependent:
        return mean
    wanted, found = np.mean([each.stderr for each in estimates], axis=0), mean.stderr
    return _changed(mean, _influence=influence * wanted / np.where(found > 0, found, 1))


def on_logit_scale(estimate: Estimate) -> Estimate:
    """The same probability, with the lopsided intervals that suit one made from few events."""
    return _changed(estimate.within(PROBABILITY), _scale=Scale("logit"))


def localised(estimate: Estimate) -> Estimate:
    """The same points of a smoothed curve, with the degrees of freedom of the rows near each."""
    return _changed(estimate, _design=replace(estimate._design, local=True))


def of_rows(estimate: Estimate, identity: Identity) -> Estimate:
    """The same estimate, known to be of the rows that have these checksums."""
    return _changed(estimate, _design=replace(estimate._design, identity=identity))


def with_sources(estimate: Estimate, more: sources.Sources) -> Estimate:
    """The same estimate, known to have these derivatives in further sources."""
    return _changed(estimate, _sources={**estimate._sources, **more}) if more else estimate


def _changed(estimate: Estimate, **attributes: Any) -> Estimate:
    """A copy with other attributes. With another influence or design, it forgets the variance."""
    changed = copy(estimate)
    vars(changed).update(attributes)
    if attributes.keys() & {"_influence", "_design", "_sources"}:
        vars(changed).pop("_variance", None)
    return changed


def _looked_at_like(result: Estimate, parts: Sequence[Estimate]) -> Estimate:
    """A new result, made sequential if the estimates that it came from are."""
    result._progress = sequential.shared(each._progress for each in parts)
    return result


def _joined(estimates: Sequence[Estimate]) -> tuple[Design, list[Array]]:
    """The design that the estimates share, and the influence of each under it."""
    refuse_mixed(designs := [each._design for each in estimates])
    design = reduce(Design.joined, designs)
    if not design.corrected:
        return design, [each._influence for each in estimates]
    even = all(each._variance.is_even for each in estimates)
    return replace(design, even=even), [each.influence for each in estimates]


def _limits_like(limits: Sequence[Any] | None, shape: tuple[int, ...]) -> tuple[Array, Array]:
    pair = UNLIMITED if limits is None else limits
    lower, upper = (np.broadcast_to(np.asarray(each, dtype=float), shape) for each in pair)
    if not np.all(lower <= upper):
        raise ValueError(f"limits must be (lower, upper), in that order; got {limits}.")
    return lower, upper


def _weighted_sums(vector: Estimate, weights: Any, on_left: bool) -> Estimate:
    """`weights @ vector` if they are `on_left`, and else `vector @ weights`."""
    if vector.labels is None or (isinstance(weights, Estimate) and weights.labels is None):
        raise TypeError(
            "@ and sum() add up a vector's entries, but this estimate is a single number. Multiply "
            "it with *, or gather several with Estimate.stack."
        )
    if isinstance(weights, Estimate):
        (_, weights), _ = _align((vector, weights))
        rows, (of_vector, of_weights) = _joined([vector, weights])
        value = vector.value @ weights.value
        influence = of_vector @ weights.value + of_weights @ vector.value
        effects = ((vector._null == 0) | (weights._null == 0)).all()
        terms = limits_of(np.multiply, [vector._limits, weights._limits])
        limits = [each.sum() for each in terms]
        result = Estimate(value, influence, rows=rows, null=0 if effects else np.nan, limits=limits)
        pairs = (vector, weights), (weights, vector)
        made_of = sources.added((sources.mapped(b.value, a._sources), 1.0) for a, b in pairs)
        return with_sources(_looked_at_like(result, [vector, weights]), risks.beyond_lines(made_of))
    matrix, labels = linear.read_weights(weights, vector.labels, vector._position, on_left)
    result = Estimate(
        matrix @ vector.value,
        vector._influence @ matrix.T,
        labels,
        rows=vector._design,
        null=linear.null_of_sums(matrix, vector._null),
        one_sided=vector._one_sided and bool((matrix >= 0).all()),
        limits=limits_of_sums(matrix, *vector._limits),
    )
    return with_sources(_looked_at_like(result, [vector]), sources.mapped(matrix, vector._sources))


def _chain(function: np.ufunc, inputs: Sequence[Any]) -> Estimate:
    """Apply `function` to estimates and constants, and the chain rule to the influences."""
    inputs, labels = _align(inputs)
    estimates = [each for each in inputs if isinstance(each, Estimate)]
    rows, influences = _joined(estimates)
    values = [np.asarray(getattr(each, "value", each), dtype=float) for each in inputs]
    with np.errstate(all="ignore"):
        value = function(*values)
        shape = (rows.count, -1) if value.ndim else (rows.count,)
        slopes = [
            np.broadcast_to(partial(*values), value.shape)
            for each, partial in zip(inputs, PARTIALS[function], strict=True)
            if isinstance(each, Estimate)
        ]
        first, *others = (
            e.reshape(shape) * slope for e, slope in zip(influences, slopes, strict=True)
        )
        influence = sum(others, first)
        made_of = sources.added(zip((each._sources for each in estimates), slopes, strict=True))
    finite_inputs = all(np.isfinite(each).all() for each in values)
    if finite_inputs and not (np.isfinite(value).all() and np.isfinite(influence[0]).all()):
        shown = ", ".join(str(each) for each in values)
        warn(f"{function.__name__}({shown}) has no finite value or no finite standard error.")
    ends = [getattr(each, "_limits", (v, v)) for each, v in zip(inputs, values, strict=True)]
    nulls = [getattr(each, "_null", v) for each, v in zip(inputs, values, strict=True)]
    scales = [getattr(each, "_scale", None) for each in inputs]
    scale, null = scale_and_null(function, scales, nulls)
    limits = limits_of(function, ends)
    result = Estimate(value, influence, labels, rows=rows, null=null, limits=limits)
    result._scale = scale
    result._sources = made_of if is_linear(function, scales) else risks.beyond_lines(made_of)
    if len(estimates) == 1:  # "above the null" keeps its meaning if the function rises
        result._one_sided = estimates[0]._one_sided and bool(np.all(slopes[0] > 0))
    return _looked_at_like(result, estimates)


def _align(inputs: Sequence[Any]) -> tuple[Sequence[Any], list[Hashable] | None]:
    """Match two vectors by label where they have the same labels, and otherwise by position."""
    vectors = [each for each in inputs if isinstance(each, Estimate) and each.labels is not None]
    if len(vectors) < 2:
        return inputs, vectors[0].labels if vectors else None
    left, right = vectors
    if left.labels == right.labels:
        return inputs, left.labels
    if set(left.labels) == set(right.labels):
        return (left, right[left.labels]), left.labels
    if len(left.labels) != len(right.labels):
        raise ValueError(
            f"Estimates labelled {left.labels} and {right.labels} differ in length. "
            "Select matching entries with result[label]."
        )
    return inputs, list(zip(left.labels, right.labels, strict=True))
