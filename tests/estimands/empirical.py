"""A small discrete table, and each estimand as weighted group means that share no code with skeif."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

import skeif


def make_table():
    """Every cell of (u, v, z, a, m) holds both outcomes, so that all regressions are defined."""
    rng = np.random.default_rng(7)
    cells = pd.DataFrame(list(product(*[(0, 1)] * 6)), columns=["u", "v", "z", "a", "m", "event"])
    extra = rng.poisson(0.5 + 2.5 * (cells.a == cells.z) + (cells.a == cells.u) * cells.event)
    table = cells.loc[cells.index.repeat(1 + extra)].sample(frac=1, random_state=0)
    table = table.reset_index(drop=True)
    cycle = table.groupby(["u", "v"]).cumcount()
    return table.assign(
        y=table.event * (2 + table.a + table.u * table.a) + table.m * (1 + table.a) - table.v,
        arm=np.where(table.a == 0, 0, 1 + (cycle % 3 == 0)),
        dose=1.5 * table.a + table.m,
        observed=(table.groupby(["u", "v", "a"]).cumcount() % (3 + table.u + table.a) != 1) * 1,
        uptake=table.a * table.z,
        score=table.u + table.v,
    )


TABLE = make_table()
COLUMNS = {name: TABLE[name].to_numpy(float) for name in TABLE}


class Law:
    """The distribution that puts the weights `w`, which sum to 1, on the table's rows."""

    def __init__(self, w):
        self.w = w
        vars(self).update(COLUMNS)
        self.x = (self.u + 2 * self.v).astype(int)

    def mean(self, values, where=True):
        return np.sum(self.w * where * values) / np.sum(self.w * where)

    def regress(self, values, where=True, on=None):
        cell = self.x if on is None else on.astype(int)
        mass = self.w * where
        return (np.bincount(cell, mass * values) / np.bincount(cell, mass))[cell]

    def arm_mean(self, values, arm, among=True):
        return self.mean(self.regress(values, arm), among)

    def effect(self, values, arm, among=True):
        return self.arm_mean(values, arm == 1, among) - self.arm_mean(values, arm == 0, among)

    def covariance(self, first, second):
        return self.mean((first - self.regress(first)) * (second - self.regress(second)))

    def incremental(self, y, delta):
        odds = delta * self.regress(self.a) / self.regress(1 - self.a)
        return self.mean(
            (odds * self.regress(y, self.a) + self.regress(y, 1 - self.a)) / (1 + odds)
        )

    def theta(self, y, level, mediator_at):
        inner = self.regress(y, self.a == level, on=self.x + 4 * self.m)
        return self.arm_mean(inner, self.a == mediator_at)

    def odds_ratio(self, among=True):
        one, zero = (self.arm_mean(self.event, self.a == level, among) for level in (1, 0))
        return one * (1 - zero) / (zero * (1 - one))

    def mann_whitney(self, y, arm):
        """Every pair of outcomes, with its probability if the two rows had different arms."""
        values = np.unique(y)
        one, zero = (np.array([self.arm_mean(y == v, arm == a) for v in values]) for a in (1, 0))
        return one @ (1 + np.sign(values[:, None] - values)) @ zero / 2

    def tail_mean(self, arm, lower, upper):
        """The mean of an arm's quantile function from the level `lower` to `upper`."""
        values = np.unique(self.y)
        cdf = np.array([0, *(self.arm_mean(self.y <= v, arm) for v in values)])
        return values @ np.diff(np.clip(cdf, lower, upper)) / (upper - lower)

    def projection(self, arm=None, level=1):
        basis = np.column_stack([np.ones(len(self.w)), self.u, self.v])
        arm = self.a if arm is None else arm
        gap = self.regress(self.y, arm == level) - self.regress(self.y, arm == 0)
        return np.linalg.solve(basis.T @ (self.w[:, None] * basis), basis.T @ (self.w * gap))

    def qini_curve(self, y):
        """Its corners. It is straight between them, since rows that tie come in random order."""
        tops = [self.score >= level for level in (2, 1, 0)]
        shares = np.array([self.mean(top) for top in tops])
        lifts = np.array([self.effect(y, self.a, top) - self.effect(y, self.a) for top in tops])
        return np.append(0, shares), np.append(0, shares * lifts)

    def ranking(self, y, shares):
        return np.interp(shares, *self.qini_curve(y)) / shares

    def areas(self, y):
        q, gain = self.qini_curve(y)
        intercepts = (gain[:-1] - np.diff(gain) / np.diff(q) * q[:-1])[1:]
        return [intercepts @ np.diff(np.log(q[1:])), np.diff(q) @ (gain[1:] + gain[:-1]) / 2]

    def importance(self, kept):
        gain = self.mean((self.regress(self.y) - self.regress(self.y, on=kept)) ** 2)
        return gain / self.mean((self.y - self.mean(self.y)) ** 2)


@dataclass
class Case:
    estimand: object
    psi: object
    y: str = "y"
    roles: dict = field(default_factory=lambda: {"treatment": "a"})
    read: object = None

    def arguments(self):
        names = [self.y, *(name for name in self.roles.values() if isinstance(name, str))]
        X = TABLE[list(dict.fromkeys(["u", "v", *names]))].astype(float)
        if getattr(self.estimand, "missing", "") == "adjust":
            X[self.y] = X[self.y].where(TABLE.observed == 1)
        return (X, self.y), self.roles


Effect = skeif.AverageTreatmentEffect
DOSE, ARMS = {"treatment": "dose"}, {"treatment": "arm"}
MEDIATED = {"treatment": "a", "mediator": "m"}
RANKED = {"treatment": "a", "priority": "score"}
INSTRUMENTED = {"treatment": "a", "instrument": "z"}

WITHOUT_NUISANCES = {
    "mean": Case(skeif.Mean(), lambda p: p.mean(p.y), roles={}),
    "covariance": Case(
        skeif.Covariance(),
        lambda p: p.mean(p.y * p.dose) - p.mean(p.y) * p.mean(p.dose),
        roles=DOSE,
    ),
    "conditional mean": Case(
        skeif.ConditionalMean(), lambda p: [p.mean(p.y, p.arm == a) for a in range(3)], roles=ARMS
    ),
    "cdf": Case(skeif.CDF([2, 0]), lambda p: [p.mean(p.y <= 2), p.mean(p.y <= 0)], roles={}),
    "conditional cdf": Case(
        skeif.ConditionalCDF([0, 2]),
        lambda p: [p.mean(p.y <= at, p.a == a) for a in (0, 1) for at in (0, 2)],
    ),
    "lower tail": Case(skeif.TailMean(1), lambda p: p.mean(p.y, p.y <= 1), roles={}),
    "upper tail": Case(
        skeif.TailMean([0, 1], "upper"), lambda p: [p.mean(p.y, p.y > t) for t in (0, 1)], roles={}
    ),
}

WITH_NUISANCES = {
    "average": Case(Effect(), lambda p: p.effect(p.y, p.a)),
    "average, pooled": Case(Effect(pool=True), lambda p: p.effect(p.y, p.a)),
    "average, binary": Case(Effect(), lambda p: p.effect(p.event, p.a), "event"),
    "treated": Case(Effect(population="treated"), lambda p: p.effect(p.y, p.a, p.a)),
    "control": Case(Effect(population="control"), lambda p: p.effect(p.y, p.a, 1 - p.a)),
    "treated, reversed": Case(
        Effect(population="treated", reference=1), lambda p: -p.effect(p.y, p.a, 1 - p.a)
    ),
    "three arms": Case(
        Effect(reference=1, pool=True),
        lambda p: [p.arm_mean(p.y, p.arm == a) - p.arm_mean(p.y, p.arm == 1) for a in (0, 2)],
        roles=ARMS,
    ),
    "ratio": Case(
        Effect(contrast="ratio"), lambda p: p.arm_mean(p.y, p.a) / p.arm_mean(p.y, 1 - p.a)
    ),
    "ratio, control": Case(
        Effect(contrast="ratio", population="control"),
        lambda p: p.arm_mean(p.event, p.a, 1 - p.a) / p.mean(p.event, 1 - p.a),
        "event",
    ),
    "odds ratio": Case(Effect(contrast="odds_ratio"), Law.odds_ratio, "event"),
    "odds ratio, treated": Case(
        Effect(contrast="odds_ratio", population="treated"), lambda p: p.odds_ratio(p.a), "event"
    ),
    "missing": Case(
        Effect(missing="adjust"), lambda p: p.effect(p.y, np.where(p.observed, p.a, -1))
    ),
    "missing, treated, pooled": Case(
        Effect(missing="adjust", population="treated", pool=True),
        lambda p: p.effect(p.event, np.where(p.observed, p.a, -1), p.a),
        "event",
    ),
    "arm means": Case(
        skeif.PotentialOutcomeMean(),
        lambda p: [p.arm_mean(p.y, p.arm == a) for a in range(3)],
        roles=ARMS,
    ),
    "one arm's mean": Case(
        skeif.PotentialOutcomeMean(level=1), lambda p: p.arm_mean(p.event, p.a), "event"
    ),
    "conditional covariance": Case(
        skeif.ExpectedConditionalCovariance(), lambda p: p.covariance(p.dose, p.y), roles=DOSE
    ),
    "partially linear": Case(
        skeif.PartiallyLinearEffect(),
        lambda p: p.covariance(p.dose, p.y) / p.covariance(p.dose, p.dose),
        roles=DOSE,
    ),
    "conditional slope": Case(
        skeif.ConditionalSlope(),
        lambda p: p.covariance(p.dose, p.y) / p.covariance(p.dose, p.dose),
        roles=DOSE,
    ),
    "partially linear, instrument": Case(
        skeif.PartiallyLinearEffect(),
        lambda p: p.covariance(p.z, p.y) / p.covariance(p.z, p.a),
        roles=INSTRUMENTED,
    ),
    "local": Case(
        skeif.LocalAverageTreatmentEffect(),
        lambda p: p.effect(p.y, p.z) / p.effect(p.a, p.z),
        roles=INSTRUMENTED,
    ),
    "local, one-sided, pooled": Case(
        skeif.LocalAverageTreatmentEffect(pool=True),
        lambda p: p.effect(p.event, p.z) / p.effect(p.uptake, p.z),
        "event",
        {"treatment": "uptake", "instrument": "z"},
    ),
    "incremental": Case(
        skeif.IncrementalEffect(odds_multiplier=[0.3, 4]),
        lambda p: [p.incremental(p.y, delta) for delta in (0.3, 4)],
    ),
    "incremental, binary, reversed": Case(
        skeif.IncrementalEffect(reference=1), lambda p: p.incremental(p.event, 0.5), "event"
    ),
    "direct": Case(
        skeif.InterventionalDirectEffect(),
        lambda p: p.theta(p.y, 1, 0) - p.theta(p.y, 0, 0),
        roles=MEDIATED,
    ),
    "direct, binary, pooled, reversed": Case(
        skeif.InterventionalDirectEffect(pool=True, reference=1),
        lambda p: p.theta(p.event, 0, 1) - p.theta(p.event, 1, 1),
        "event",
        MEDIATED,
    ),
    "mediation's other parts": Case(
        skeif.InterventionalDirectEffect(),
        lambda p: [p.theta(p.y, 1, 1) - p.theta(p.y, 1, 0), p.effect(p.y, p.a), p.theta(p.y, 1, 0)],
        roles=MEDIATED,
        read=lambda fit: fit.components_[["indirect", "total", "cross_world_mean"]],
    ),
    "counterfactual cdf": Case(
        skeif.PotentialOutcomeCDF(at=[2, 0]),
        lambda p: [p.arm_mean(p.y <= at, p.a == a) for a in (0, 1) for at in (2, 0)],
    ),
    "upper tail mean": Case(
        skeif.TailMeanEffect(quantile=[0.7, 0.3]),
        lambda p: [p.tail_mean(p.a, q, 1) - p.tail_mean(1 - p.a, q, 1) for q in (0.7, 0.3)],
    ),
    "lower tail mean, three arms, pooled": Case(
        skeif.TailMeanEffect(quantile=0.45, tail="lower", reference=1, pool=True),
        lambda p: [
            p.tail_mean(p.arm == a, 0, 0.45) - p.tail_mean(p.arm == 1, 0, 0.45) for a in (0, 2)
        ],
        roles=ARMS,
    ),
    "Mann-Whitney": Case(skeif.MannWhitneyEffect(), lambda p: p.mann_whitney(p.y, p.a)),
    "Mann-Whitney, binary": Case(
        skeif.MannWhitneyEffect(), lambda p: (1 + p.effect(p.event, p.a)) / 2, "event"
    ),
    "win odds, pooled, reversed": Case(
        skeif.MannWhitneyEffect(contrast="odds", pool=True, reference=1),
        lambda p: p.mann_whitney(p.y, 1 - p.a) / p.mann_whitney(p.y, p.a),
    ),
    "subgroups": Case(
        skeif.SubgroupEffect(),
        lambda p: [p.effect(p.y, p.a, p.u == g) for g in (0, 1)],
        roles={"treatment": "a", "subgroup": "u"},
    ),
    "subgroups, binary": Case(
        skeif.SubgroupEffect(),
        lambda p: [p.effect(p.event, p.a, p.v == g) for g in (0, 1)],
        "event",
        {"treatment": "a", "subgroup": "v"},
    ),
    "modifiers": Case(
        skeif.EffectModification(),
        Law.projection,
        roles={"treatment": "a", "modifiers": ["u", "v"]},
    ),
    "subgroups, three arms": Case(
        skeif.SubgroupEffect(),
        lambda p: [
            p.arm_mean(p.y, p.arm == a, p.u == g) - p.arm_mean(p.y, p.arm == 0, p.u == g)
            for a in (1, 2)
            for g in (0, 1)
        ],
        roles={"treatment": "arm", "subgroup": "u"},
    ),
    "modifiers, three arms": Case(
        skeif.EffectModification(),
        lambda p: np.hstack([p.projection(p.arm, level) for level in (1, 2)]),
        roles={"treatment": "arm", "modifiers": ["u", "v"]},
    ),
    "ranking": Case(
        skeif.RankingCurve(), lambda p: p.ranking(p.y, np.arange(1, 10) / 10), roles=RANKED
    ),
    "ranking, one share, binary": Case(
        skeif.RankingCurve(shares=0.4), lambda p: p.ranking(p.event, 0.4), "event", RANKED
    ),
    "ranking's areas": Case(
        skeif.RankingCurve(),
        lambda p: p.areas(p.y),
        roles=RANKED,
        read=lambda fit: skeif.Estimate.stack({"autoc": fit.autoc_, "qini": fit.qini_}),
    ),
    "conditional effect": Case(skeif.ConditionalEffect(), lambda p: p.effect(p.y, p.a)),
    "importance": Case(
        skeif.VariableImportance(), lambda p: [p.importance(p.v), p.importance(p.u)], roles={}
    ),
}
