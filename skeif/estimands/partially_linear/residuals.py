"""The outcome and the roles once the covariates, and any fixed effects, are taken out of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from skeif.adapters import estimators
from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.crossfit.added import passing_added
from skeif.data import Sample, Variable
from skeif.design.leverage import Slope
from skeif.estimands.partially_linear.terms import Term, named_columns, terms_of
from skeif.exceptions import warn
from skeif.inference import Estimate
from skeif.inference.estimate import with_sources
from skeif.nuisances.fixed_effects import (
    MANY_GROUPS,
    covariates_as_numbers,
    distinct_effects,
    is_local,
    varies,
)
from skeif.nuisances.least_squares import recognise, unshrinking
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Positions
from skeif.utils.projection import Projection, is_nested, joined

LARGEST_FACTOR = 1.5  # on a learner's predictions, which regularisation has shrunk
MOST_SLOPES = 0.9  # as a share of the degrees of freedom that the effects leave


@dataclass(frozen=True, eq=False)
class Residuals(Sample):
    """A sample whose "outcome" and roles are each regressed on the covariates."""

    # Whether a role's product with a modifier has a regression of its own, as in least squares.
    regresses_products: bool = False

    @cached_property
    def regressed(self) -> dict[str, Variable]:
        """What is regressed on the covariates, by its name among the nuisances."""
        found = {"outcome": self.outcome}
        for role in ("treatment", "instrument"):
            found |= named_columns(self, role)
            for term in terms_of(self, role) if self.regresses_products else ():
                if term.modifier is not None:  # centred, or it would be nearly the role itself
                    own, other = self._centres(term)
                    product = (term.variable.values - own) * (term.modifier - other)
                    found[term.name] = Variable(term.text, product)
        return found

    def _centres(self, term: Term) -> list[float]:
        parts: Any = term.variable.values, term.modifier
        return self.chosen_in_fit(("centres", term.name), lambda: list(map(self.average, parts)))

    def term(self, term: Term) -> Array:
        """A term's values, before the covariates are taken out."""
        return term.times(self.observed(term.source))

    def residual(self, term: Term, fitted: Predictions) -> Array:
        """What the covariates leave of a term. A modifier is one of them, so it is only a factor."""
        own = self.observed(term.source) - fitted[term.source]
        if term.modifier is None or not self.regresses_products:
            return term.times(own)
        return self.observed(term.name) - fitted[term.name] + self._centres(term)[1] * own

    def variable(self, name: str) -> Variable:
        return self.regressed[name]

    def regression(self, name: str, learner: Any) -> Nuisance:
        return Nuisance(name, learner, self.variable(name).values, Features(self.X))

    def observed(self, name: str) -> Array:
        return self.variable(name).values

    def fitted(self, predicted: Predictions, name: str) -> Array:
        """The part of `observed` that the covariates explain."""
        return predicted[name]

    def covariance(self, one: Array, other: Array) -> Estimate:
        """The mean product of two residuals."""
        return self.mean(one * other)

    def moments(
        self, z: Array, y: Array, a: Array, fitted: Array, basis: Array | None = None
    ) -> list[Estimate]:
        """A slope's two covariances: those of the residual `z` with `y` and with `a`.

        They allow for the leverage of a few clusters, and for that of the rows if the outcome's
        `fitted` values are those of least squares on few of them. Where there are several slopes,
        `basis` is an orthonormal one of all their residuals, among which is `z`.
        """
        found, factors = [self.covariance(z, each) for each in (y, a)], self._inflation
        if (leverage := self._row_leverage(fitted)) is not None:
            own = z**2 / self.average(z**2) if basis is None else np.square(basis).sum(axis=1)
            factors = unshrinking(leverage + self.weights * own / len(self))
            # Each product is scaled around its share of the covariance, which is no noise.
            shares = z * a / self.average(z * a)
            found = [
                each + self.mean((factors - 1) * (z * other - each.value * shares)).with_value(0.0)
                for each, other in zip(found, (y, a), strict=True)
            ]
        slopes = Slope.of(self.design, z, lambda: self._cluster_leverage(z, basis), factors)
        if slopes is None:
            return found
        return [with_sources(each, {replace(slopes): np.ones(1)}) for each in found]

    @cached_property
    def _inflation(self) -> Array:
        """What `covariance` multiplies each row's influence by."""
        return np.ones(())

    def _row_leverage(self, fitted: Array) -> Array | None:
        found = recognise(self, self.y, fitted, [np.broadcast_to(True, len(self))])
        return None if found is None else found.leverage

    def _cluster_leverage(self, z: Array, basis: Array | None) -> Array:
        """z′Hz / z′z for each cluster's own part of `z`, where H projects on the other regressors."""
        weighted = self.weights * z
        sizes = np.bincount(self.design.units, weighted * z)
        projected = self._projected(weighted)
        if basis is not None:  # all the slopes' part, less its own
            every = sum(np.bincount(self.design.units, weighted * each) ** 2 for each in basis.T)
            projected = projected + np.maximum(every / len(self) - sizes**2 / sizes.sum(), 0)
        return np.asarray(projected / np.where(sizes > 0, sizes, np.inf))

    def _projected(self, weighted: Array) -> Array:
        return np.asarray(np.bincount(self.design.units, weighted) ** 2 / len(self))

    @property
    def fold_groups(self) -> Positions | None:
        return self.clusters


class WithinResiduals(Residuals):
    """With fixed effects: V = h(X) + a level per group + noise. M takes out the levels.

    A learner predicts how a row differs from the other rows of its groups, from its own X and their
    mean X. So no group's level reaches it, however large. Read at the whole group's mean, which is
    the same in each of its rows, the prediction is h(X) plus a level, and M removes that.
    """

    @cached_property
    def projection(self) -> Projection:
        return Projection([each.values for each in distinct_effects(self)], self.sample_weight)

    def regression(self, name: str, learner: Any) -> Nuisance:
        values, column = self.variable(name).values, column_name(name, "within groups")
        at_means, of_others = self._group_means
        target = self.observed(name) * self.projection.leave_one_out
        rows = self.projection.free_share > 0
        if learner is not None and estimators.classifies(learner):  # it needs the classes
            target, of_others = values, at_means

        def error(predicted: Predictions, _: Array) -> Array:
            return (self.observed(name) - self.projection.residual(predicted[column])) ** 2

        declared = Nuisance(
            name,
            learner,
            target,
            Features(self.X, of_others, focus=False),
            rows=None if rows.all() else rows,
            outputs={column: lambda fitted: fitted.predict(at_means)},
            losses={name: Loss(error, columns=())},
        )
        return passing_added(declared, self)

    def observed(self, name: str) -> Array:
        if name not in self._within:
            self._within[name] = self.projection.residual(self.variable(name).values)
            self.check_once(("varies within groups", name), lambda: self._refuse_absorbed(name))
        return self._within[name]

    def fitted(self, predicted: Predictions, name: str) -> Array:
        """The least-squares fit on MX, and as much of the learner's as adds to it.

        Groups are held out whole, so a learner may do little with few of them. This way the result
        falls back on least squares with a dummy per group, and equals it for a linear learner.
        """
        left = self._partial_out(self.observed(name))
        learned = self.projection.residual(predicted[column_name(name, "within groups")])
        learned = self._partial_out(learned)
        size = self.average(learned**2)
        share = np.clip(self.average(left * learned) / size, 0, LARGEST_FACTOR) if size else 0.0
        return self.observed(name) - left + share * learned

    def covariance(self, one: Array, other: Array) -> Estimate:
        """Residuals keep only a share 1 − h of their noise, where h is the row's leverage.

        The mean is divided by that share. So is the variance (HC2), for every effect whose groups
        the clusters do not already hold whole.
        """
        kept = self.projection.free_share * self._share_left
        value = self.average(one * other) / self.average(kept)
        return self.estimate(
            value, (one * other - value * kept) * self._inflation / self.average(kept)
        )

    def _row_leverage(self, fitted: Array) -> None:
        """`covariance` has allowed for it."""

    def _projected(self, weighted: Array) -> Array:
        clusters, (design, inverse, _) = self.design.units, self._least_squares
        found = np.zeros(clusters.max() + 1)
        for groups in self.projection.effects:
            totals = np.bincount(groups, self.weights)
            scaled = weighted / np.sqrt(np.where(totals > 0, totals, np.inf))[groups]
            found += np.ravel(sparse.csr_array((scaled, (clusters, groups))).power(2).sum(axis=1))
        if len(design):
            sums = np.array([np.bincount(clusters, weighted * each) for each in design])
            found += (sums * (inverse @ sums)).sum(axis=0)
        return found

    @cached_property
    def fold_groups(self) -> Positions | None:
        """A learner that saw a row's group would carry the row's own noise back through M."""
        groups = self.projection.effects[0]
        whole = groups if self.clusters is None else joined(groups, self.clusters)
        return whole if whole.max() + 1 >= MANY_GROUPS else self.clusters

    @cached_property
    def _within(self) -> dict[str, Array]:
        return {}

    @cached_property
    def _inflation(self) -> Array:
        projection, weights = self.projection, self.sample_weight
        if self.clusters is not None:
            ways = self.design.ways
            cut = [e for e in projection.effects if not any(is_nested(e, w, weights) for w in ways)]
            if not cut:
                return np.sqrt(1 / self._share_left)
            projection = Projection(cut, weights)
        return np.sqrt(projection.leave_one_out / self._share_left)

    @cached_property
    def _covariates(self) -> dict[str, tuple[Array, Array]]:
        """X and MX, for the covariates that the effects do not absorb."""
        columns, counted = covariates_as_numbers(self), self.weights > 0
        within = {name: self.projection.residual(values) for name, values in columns.items()}
        kept = self.chosen_in_fit(
            "varying covariates",
            lambda: [n for n in columns if varies(columns[n], within[n], counted)],
        )
        return {name: (columns[name], within[name]) for name in kept}

    @cached_property
    def _group_means(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """PX, and the same without each row's own part in it."""
        factor = self.projection.leave_one_out
        named = {f"group mean of {name}": pair for name, pair in self._covariates.items()}
        return (
            {name: values - within for name, (values, within) in named.items()},
            {name: values - within * factor for name, (values, within) in named.items()},
        )

    @cached_property
    def _least_squares(self) -> tuple[Array, Array, int]:
        """MX with a row per covariate, the inverse of its Gram matrix, and its rank."""
        names = self.chosen_in_fit("covariates by least squares", self._choose_regressors)
        columns = [self._covariates[name][1] for name in names]
        if not columns:
            return np.zeros((0, len(self))), np.zeros((0, 0)), 0
        design = np.array(columns)
        gram = (design if self.sample_weight is None else design * self.weights) @ design.T
        scale = np.outer(*[np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5] * 2)
        inverse, rank = linalg.pinvh(gram * scale, atol=1e-13, rtol=0, return_rank=True)
        return design, inverse * scale, rank

    def _choose_regressors(self) -> list[str]:
        """All covariates or, if they are too many, those that no learner can adjust for.

        Such a column varies in so few groups that a training fold may well hold none of them.
        """
        most, covariates = MOST_SLOPES * self._degrees, self._covariates
        if len(covariates) <= most:
            return list(covariates)
        groups = self.projection.effects[0] if self.fold_groups is None else self.fold_groups
        counted = self.weights > 0
        local = [n for n, (values, _) in covariates.items() if is_local(values, groups, counted, 2)]
        if len(local) <= most:
            return local
        warn(
            f"{len(local):,} columns of X, such as {local[0]!r}, vary within one or two groups each, "
            "as a group's own trend does. They are not adjusted for: no learner can learn them from "
            f"other groups, and they are too many for the {self._degrees:,.0f} degrees of freedom "
            "that fixed_effects leaves. Use fewer of them, or more rows in each group."
        )
        return []

    @cached_property
    def _degrees(self) -> float:
        return float(self.projection.free_share @ (self.weights > 0))

    @property
    def _share_left(self) -> float:
        """Of those degrees of freedom, once the slopes are fitted."""
        return 1 - self._least_squares[2] / self._degrees

    def _partial_out(self, values: Array) -> Array:
        design, inverse, _ = self._least_squares
        return values - inverse @ (design @ (values * self.weights)) @ design

    def _refuse_absorbed(self, name: str) -> None:
        variable = self.variable(name)
        if not varies(variable.values, self._within[name], self.weights > 0):
            role = name.partition("[")[0]
            effects = " and ".join(each.name for each in self.variables["fixed_effects"])
            raise ValueError(
                f"The {role}, {variable.name}, does not vary once the levels of {effects} are taken "
                "out, so fixed_effects leaves nothing to compare. If it is set for whole groups, "
                "pass them as clusters= and not as fixed_effects=."
            )
