"""The value of policies that were made elsewhere, from a log of what another one did."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeif.base import Solution
from skeif.base.arms import ArmsEstimand
from skeif.base.results import mean_limits
from skeif.checks import copies
from skeif.checks.sample import check_sample
from skeif.checks.split import warn_of_mismatch
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.small_cells import FEWEST_ROWS, levels_to_spread
from skeif.data import Role, Sample, Variable
from skeif.estimands.who_benefits import policies, questions
from skeif.estimands.who_benefits.policies import ONLY, UNLOGGED, Policy
from skeif.estimands.who_benefits.support import judge_support
from skeif.inference.display import label_text, listed
from skeif.inference.labels import gather
from skeif.nuisances.arms import Arms
from skeif.nuisances.fixed_effects import FIXED_EFFECTS
from skeif.nuisances.group_means import of_all, of_groups
from skeif.nuisances.names import column_name
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Positions, pick

RARE = "rare levels"
# One model for all levels is asked about each, so its time grows with the square of their number.
MOST_POOLED = 20


class PolicyValue(ArmsEstimand):
    """The mean outcome under a given policy, from data that another policy made.

        ψ = E[Σ_a q_a μ_a],    φ = Σ_a q_a μ_a + q_A / π_A · (Y − μ_A) − ψ,

    where the policy gives a row the level a with probability q_a, and μ_a and π_a are those of
    `PotentialOutcomeMean`. This is doubly robust off-policy evaluation. It is causal if X holds
    every common cause of treatment and outcome, and the log could make each of the policy's choices.
    The policy must not have been learned from these rows.

    `fit` takes `policy=`: one level, a level for each row, the name of a column of them, or a data
    frame of probabilities with a column for each level. A mapping from names to any of these gives
    a vector, whose entries can be subtracted. The propensities are learned, unless `propensity=`
    gives those of all levels, as such a frame, or `logged_propensity=` that of each row's own level.

    The treatment may have up to 1,000 levels. Among more than two, those with fewer than 10 rows
    count as one level in the learners. With over 20, `pool="auto"` fits an outcome model for each.

    Attributes
    ----------
    logged_value_ : Estimate
        The mean outcome in the log. Subtract it from `result_` for what a policy would gain.
    support_ : DataFrame
        For each policy, the `rows` that did as it might; their `effective_size` and `mean_weight`,
        which should be near 1, under the weights q_A / π_A; the heaviest row's `max_weight_share`;
        and the share of its choices that are `unsupported`, where π_a shows it.
    """

    outcome_model: Any = None
    propensity_model: Any = None

    roles: ClassVar = {
        "treatment": Role("levels", signed=False, many_levels=True),
        "policy": Role("own", take=policies.take_policies),
        "propensity": Role("own", required=False, take=policies.take_probabilities),
        "logged_propensity": Role("own", required=False, take=policies.take_logged),
        **FIXED_EFFECTS,
    }
    question = questions.policy_value
    _offers = ("policy weights",)
    _tables: ClassVar = {"logged_value_": ("The mean outcome in the log", "")}

    def _read(self, X: Any, arguments: Mapping[str, Any], new_rows: bool = False) -> Sample:
        if new_rows:  # the score judges the learners, which know of no policy
            return super()._read(X, {**arguments, "policy": {}}, new_rows)
        given = {name: arguments.get(name) for name in self.roles}
        if given["propensity"] is not None and given["logged_propensity"] is not None:
            raise ValueError("propensity and logged_propensity were both given. Keep one of them.")
        if isinstance(given["policy"], Mapping) and not given["policy"]:
            raise ValueError("policy is empty. Map at least one name to a policy.")
        policy = policies.with_levels_marked(given["policy"], list(getattr(X, "columns", ())))
        sample = super()._read(X, {**arguments, "policy": policy})

        arms, taken, own = sample["treatment"], sample.own, dict[str, Any]()
        for column in (each for each in taken["policy"] if each.name[1] is policies.LEVELS):
            if column.dtype.kind in "biuf" and not column.hasnans:
                given_as = Variable("policy", column.to_numpy(float))
                copies.check_roles(sample.outcome, {"policy": (given_as,)})
        declared = [each.name for each in taken.get("propensity", ())]
        declared += _categories(X, given["treatment"])
        if "propensity" in taken:
            own["chances"] = policies.read_propensities(taken["propensity"], arms)
            own["logged"] = Policy(columns=own["chances"]).of(arms)
        if "logged_propensity" in taken:
            own["logged"] = policies.read_logged(taken["logged_propensity"][0])
        levels = policies.Levels(arms, [each for each in declared if each is not None])
        own["policies"] = policies.read_policies(taken["policy"], levels, sample.schema.named)
        sample = replace(sample, own=own)
        chances = own.get("chances", {})
        if chances and UNLOGGED not in chances and all(each.all() for each in chances.values()):
            known = [chances[code] for code in range(len(arms.levels))]
            sample = replace(sample, propensity=known, probabilities={"treatment": known})
            warn_of_mismatch(sample)
        return sample

    def _as_columns(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        matrices = {n: arguments[n] for n in ("policy", "propensity") if n in arguments}
        if isinstance(matrices.get("policy"), np.ndarray | list):  # a mapping would be several
            matrices["policy"] = pd.DataFrame(matrices["policy"])
        return {**arguments, **policies.as_frames(matrices)}

    def _check(self, read: Sample, adjusts: bool) -> None:
        if "logged" in read.own:  # gaps in the covariates cannot confound a known design
            return check_sample(read, self.declared_roles(), adjusts=adjusts)
        return super()._check(read, adjusts)

    def arms(self, sample: Sample) -> Arms:
        """The levels as the learners see them, with the rare ones made one."""
        arms, groups, plain = sample["treatment"], _groups(sample), super().arms(sample)
        sizes = np.bincount(groups)
        if self.pool == "auto" and len(sizes) > MOST_POOLED:
            plain = replace(plain, pool=False)
        if sizes.max() == 1:
            return plain
        levels = [
            arms.levels[int(np.argmax(groups == group))] if size == 1 else RARE
            for group, size in enumerate(sizes)
        ]
        grouped = Variable(arms.name, groups[arms.values], tuple(levels))
        return replace(plain, variable=grouped, known=None)

    def fold_levels(self, sample: Sample) -> Variable | None:
        return levels_to_spread(self.arms(sample).variable, self.cv)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms = self.arms(sample)
        *regressions, propensity = arms.nuisances(self.outcome_model, self.propensity_model)
        is_known = sample.chosen_in_fit("known", lambda: "logged" in sample.own)
        if not is_known and len(arms.variable.levels) == 1:
            raise ValueError(
                f"Too few levels of {arms.variable.name} have {FEWEST_ROWS} rows to learn their "
                "probabilities. Pass logged_propensity=, or group the levels."
            )
        return regressions if is_known and not propensity.known else [*regressions, propensity]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, groups = self.arms(sample), _groups(sample)
        regressions, weights = arms.read(predicted), self._weights(sample, predicted)
        own = pick(regressions, arms.variable.values)
        values, plug_ins = {}, {}
        for name, policy in sample.own["policies"].items():
            used, weight, fitted = policy.used, weights[name], own
            # The mean over the logged levels stands in for one that was never logged.
            mus = [
                _mean(arms, regressions) if a == UNLOGGED else regressions[groups[a]] for a in used
            ]
            direct = policy.mean(mus)
            plug_ins[name] = sample.average(direct)
            if self.method == "tmle" and weight @ sample.weights:
                fitted, *mus = _targeted(arms, [own, *mus], weight)
                direct = policy.mean(mus)
            value = sample.mean(direct + weight * (sample.y - fitted)).within(mean_limits(sample))
            values[name] = of_groups(sample, [value], [weight])[0] if weight.any() else value
        logged = of_all(sample, sample.mean(sample.y).within(mean_limits(sample)))
        single = ONLY in values
        return Solution(gather(values, single), gather(plug_ins, single), {"logged_value_": logged})

    def _weights(self, sample: Sample, predicted: Predictions) -> dict[Any, Array]:
        """q_A / π_A for each policy."""
        treatment, logged = sample["treatment"], sample.own.get("logged")
        if logged is None:
            arms = self.arms(sample)
            logged = pick(arms.floored(arms.probabilities(predicted)), arms.variable.values)
            logged = logged * _shares_of_groups(sample)[treatment.values]
        shares = {name: each.of(treatment) for name, each in sample.own["policies"].items()}
        return {name: np.where(q > 0, q / logged, 0.0) for name, q in shares.items()}

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        chances, kind = sample.own.get("chances"), "known" if "logged" in sample.own else "learned"
        if kind == "learned":
            super().conclude(sample, repeats)
            learned = self.arms(sample).probabilities(repeats[0])
            pairs = enumerate(zip(_groups(sample), _shares_of_groups(sample), strict=True))
            chances = {a: learned[g] if part == 1 else part * learned[g] for a, (g, part) in pairs}
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = self._weights(sample, repeats[0])
        self.support_ = judge_support(sample, sample.own["policies"], weights, chances, kind)

    def read_back(self, sample: Sample) -> Mapping[str, str]:
        def form(name: Any, policy: Policy) -> str:
            count = len(used := policy.used)
            if count == 1 and used != [UNLOGGED]:
                text = f"always {label_text(sample['treatment'].levels[used[0]])}"
            else:
                text = (
                    f"{'probabilities of' if policy.columns else 'one per row, of'} {count} levels"
                )
            return text if name is ONLY else f"{label_text(name)} ({text})"

        lines = {"policy": listed([form(*each) for each in sample.own["policies"].items()], 6)}
        lines["propensity"] = "learned"
        if "logged" in sample.own:
            which = "every level" if "chances" in sample.own else "each row's own level"
            lines["propensity"] = f"given for {which}"
        if (rare := np.bincount(_groups(sample)).max()) > 1:
            lines[RARE] = f"{rare} levels with few rows count as one in the learners"
        return lines


def _categories(X: Any, treatment: Any) -> list[Any]:
    """The levels that a categorical treatment declares, whether or not any row has them."""
    if isinstance(treatment, str) and isinstance(X, pd.DataFrame):
        treatment = X[treatment]
    dtype = getattr(treatment, "dtype", None)
    return dtype.categories.tolist() if isinstance(dtype, pd.CategoricalDtype) else []


def _groups(sample: Sample) -> Positions:
    """For each level, its code among those that the learners see."""

    def choose() -> Positions:
        arms, counted = sample["treatment"], sample.weights > 0
        codes = np.arange(len(arms.levels))
        sizes = np.bincount(arms.values[counted], minlength=len(codes))

        def too_few(levels: Positions) -> bool:
            if sizes[levels].sum() < FEWEST_ROWS or sample.clusters is None:
                return bool(sizes[levels].sum() < FEWEST_ROWS)
            return sample.design.n_units_among(counted & np.isin(arms.values, levels)) < 3

        given = [column_name("outcome", level) in sample.schema.supplied for level in arms.levels]
        rare = np.array([len(codes) > 2 and not given[a] and too_few(codes[[a]]) for a in codes])
        while rare.any() and not rare.all() and too_few(codes[rare]):
            rare[np.where(rare, np.inf, sizes).argmin()] = True
        return np.asarray(np.unique(np.where(rare, len(codes), codes), return_inverse=True)[1])

    return sample.chosen_in_fit("groups of levels", choose)


def _shares_of_groups(sample: Sample) -> Array:
    """Each level's share of the rows of its group."""
    groups = _groups(sample)
    sizes = np.bincount(sample["treatment"].values, sample.weights, len(groups))
    return np.asarray(sizes / np.bincount(groups, sizes)[groups])


def _mean(arms: Arms, regressions: Sequence[Array]) -> Array:
    shares = map(arms.sample.average, arms.variable.masks)
    return np.asarray(sum(map(np.multiply, shares, regressions)))


def _targeted(arms: Arms, regressions: Sequence[Array], weight: Array) -> list[Array]:
    """All the regressions, moved by the one step that makes the first one's correction vanish."""
    sample, count = arms.sample, len(regressions)
    weights = np.append(sample.weights * weight, np.zeros((count - 1) * len(sample)))
    moved = fluctuate(
        np.concatenate(regressions), np.tile(sample.y, count), weights, None, sample.bounds
    )
    return np.split(moved, count)
