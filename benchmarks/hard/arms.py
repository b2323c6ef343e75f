"""A binary treatment: spending, rare events, survey weights, few clusters, few rows, mediators."""

from functools import partial

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import mannwhitneyu

import skeif
from benchmarks.hard.cases import Case, Target, covariates
from skeif import AverageTreatmentEffect as Effect
from skeif.calculus import A, E, X, Y
from skeif.learners import LeastSquares, Logistic

ALONE: dict[str, str] = {}


def observed(table, rng, untreated, treated):
    """Add both potential outcomes, the propensity, the treatment and the outcome that is seen."""
    p = expit(0.5 * table.x0 + 0.3 * table.x1 - 0.4 * table.x2)
    a = 1 * (rng.random(len(table)) < p)
    return table.assign(y0=untreated, y1=treated, p=p, a=a, y=np.where(a, treated, untreated))


def baseline(table):
    return table.x0 + 0.5 * np.sin(2 * table.x1) + 0.5 * table.x2


def effect(table):
    return 0.5 + 0.3 * table.x0 + 0.4 * table.x2


def plain(n, rng, whole=False):
    table = covariates(n, rng)
    untreated = baseline(table) + rng.standard_normal(n)
    return observed(table, rng, untreated, untreated + effect(table))


def spending(n, rng, whole=False):
    """Three in four spend nothing, and the others a log-normal amount."""
    table, draw = covariates(n, rng), rng.random(n)
    amount = 100 * np.exp(0.3 * table.x0 + 0.2 * table.x2 + rng.standard_normal(n))
    index = -1.4 + 0.5 * table.x0 + 0.3 * table.x1
    spent = [(draw < expit(index + 0.4 * a)) * amount * 1.2**a for a in (0, 1)]
    return observed(table, rng, *spent)


def unaffected(n, rng, whole=False):
    """The treatment does nothing, so every rule has the same, known value."""
    table = spending(n, rng)
    return table.assign(y=table.y0)


def rare(n, rng, whole=False):
    """Risks of about 2% and 3%."""
    table, draw = covariates(n, rng), rng.random(n)
    index = -4.2 + 0.5 * table.x0 + 0.3 * table.x1 + 0.3 * table.x2
    return observed(table, rng, *(1.0 * (draw < expit(index + 0.5 * a)) for a in (0, 1)))


def survey(noise, cap, n, rng, whole=False):
    """Log-normal weights that undo a bias in x0. Their part that is noise ends at `cap`."""
    table = covariates(n, rng)
    if not whole:
        table["x0"] -= 0.7
        scatter = np.minimum(noise * rng.standard_normal(n), np.log(cap))
        table["sample_weight"] = np.exp(0.7 * table.x0 + scatter)
    untreated = baseline(table) + rng.standard_normal(n)
    return observed(table, rng, untreated, untreated + effect(table))


def clustered(count, assigned, n, rng, whole=False):
    """Log-normal sizes. Clusters differ in a covariate, in their level and in their effect.

    If the treatment is `assigned` to whole clusters, half of them get it.
    """
    if whole:
        count, cluster = n, np.arange(n)
    else:
        sizes = np.exp(ndtri((np.arange(count) + 0.5) / count))
        cluster = np.repeat(np.arange(count), np.round(n * sizes / sizes.sum()).astype(int))
    table = covariates(len(cluster), rng).assign(clusters=cluster)
    place, level, gain = rng.standard_normal((3, count))[:, cluster]
    table["x0"] = 0.9 * table.x0 + 0.4 * place
    untreated = baseline(table) + 0.5 * level + rng.standard_normal(len(cluster))
    table = observed(table, rng, untreated, untreated + effect(table) + 0.3 * gain)
    if assigned:
        a = (rng.permutation(count) % 2)[cluster]
        table = table.assign(p=0.5, a=a, y=np.where(a, table.y1, table.y0))
    return table


def skewed(n, rng, whole=False):
    table = covariates(n, rng)
    untreated = np.exp(0.3 * baseline(table) + 0.5 * rng.standard_normal(n))
    return observed(table, rng, untreated, 1.3 * untreated + 0.2)


def graded(n, rng, whole=False):
    """Seven grades, with a third of the rows at the lowest. Treatment raises and spreads them."""
    table, noise = covariates(n, rng), rng.standard_normal(n)
    health = (baseline(table) + a * effect(table) + (0.7 + 0.5 * a) * noise for a in (0, 1))
    return observed(table, rng, *(np.digitize(h, [-0.3, 0.2, 0.4, 1, 2, 3]) for h in health))


def mediated(n, rng, whole=False):
    """A normal, a binary and a skewed mediator, each of which feeds the next."""
    table, (first, third, error), draw = covariates(n, rng), rng.normal(size=(3, n)), rng.random(n)

    def mediators(a):
        m0 = 0.5 * a + 0.4 * table.x0 + first
        m1 = 1.0 * (draw < expit(0.6 * a + 0.5 * m0 - 0.5))
        return m0, m1, np.exp(0.2 * a + 0.2 * m1 + 0.2 * table.x1 + 0.5 * third)

    def outcome(a, m0, m1, m2):
        return baseline(table) + a * (0.4 + 0.2 * m0) + 0.5 * m0 + 0.5 * m1 + np.log(m2) + error

    table = observed(table, rng, outcome(0, *mediators(0)), outcome(1, *mediators(1)))
    m0, m1, m2 = mediators(table.a)
    return table.assign(m0=m0, m1=m1, m2=m2, crossed=outcome(1, *mediators(0)))


def encouraged(n, rng, whole=False):
    """Spending, where an offer moves half of the rows and the keenest take the treatment anyway."""
    table, keenness = spending(n, rng), rng.random(n)
    table[["y0", "y1"]] = table[["y0", "y1"]].mul(0.5 + keenness, axis=0)
    complies = (keenness > 0.35) & (keenness < 0.85)
    a = np.where(complies, table.a, keenness >= 0.85)
    return table.assign(z=table.a, a=a, y=np.where(a, table.y1, table.y0), complies=complies)


def three_arms(n, rng, whole=False):
    """A skewed outcome, and a third arm that takes a fifth of the controls and spreads it."""
    table = skewed(n, rng)
    third = (table.a == 0) & (rng.random(n) < expit(0.5 * table.x0 - 1.2))
    table["y2"] = table.y0**1.5
    return table.assign(a=np.where(third, 2, table.a), y=np.where(third, table.y2, table.y))


def offered(lowest, highest, n, rng, whole=False):
    """A skewed outcome that rises with keenness. An offer moves those between two ranks of it."""
    table, keenness = skewed(n, rng), rng.random(n)
    table[["y0", "y1"]] = table[["y0", "y1"]].mul(0.5 + keenness, axis=0)
    complies = (keenness > lowest * (1 - 0.3 * table.x2)) & (keenness < highest)
    a = np.where(complies, table.a, keenness >= highest)
    return table.assign(z=table.a, a=a, y=np.where(a, table.y1, table.y0), complies=complies)


# The targets, with their truths from the population's potential outcomes.


def gain(table):
    return table.y1 - table.y0


def incremental(table):
    tilted = (odds * table.p / (odds * table.p + 1 - table.p) for odds in (0.5, 2))
    return [np.mean(table.y0 + p * gain(table)) for p in tilted]


def covariance(table):
    return np.mean(table.p * (1 - table.p) * gain(table))


def quantile(levels):
    return Target("Quantile", skeif.Quantile(levels), lambda t: np.quantile(t.y, levels), ALONE)


def quantile_effect(levels):
    def truth(table):
        return np.quantile(table.y1, levels) - np.quantile(table.y0, levels)

    return Target("QuantileTreatmentEffect", skeif.QuantileTreatmentEffect(q=levels), truth)


def local_quantile_effect(levels, *learners):
    return Target(
        "QuantileTreatmentEffect, compliers" + ", linear learners" * bool(learners),
        skeif.QuantileTreatmentEffect(*learners, q=levels),
        lambda t: quantile_effect(levels).truth(t[t.complies]),
        {"treatment": "a", "instrument": "z"},
    )


def tail_mean_effect(levels, tail, *learners):
    def tail_mean(y, level):
        parts = np.split(np.sort(y), [round(level * len(y))])
        return parts[tail == "upper"].mean()

    return Target(
        f"TailMeanEffect, {tail}" + ", linear learners" * bool(learners),
        skeif.TailMeanEffect(*learners, quantile=levels, tail=tail),
        lambda t: [tail_mean(t.y1, q) - tail_mean(t.y0, q) for q in levels],
    )


def mann_whitney(name, *learners):
    def truth(table):
        return mannwhitneyu(table.y1, table.y0).statistic / len(table) ** 2

    return Target(name, skeif.MannWhitneyEffect(*learners), truth)


def component(label, truth):
    return Target(
        f"InterventionalDirectEffect, {label}",
        skeif.InterventionalDirectEffect(),
        truth,
        {"treatment": "a", "mediator": ["m0", "m1", "m2"]},
        lambda fit: fit.components_[label],
        reuses=label != "direct",
    )


def average_density(table):
    heights, edges = np.histogram(table.y, 200, density=True)
    return heights**2 @ np.diff(edges)


def importance(table):
    """The share of the variance of y that x0 explains beyond the others, with a unit error."""
    return np.var(table.x0) / np.var(table.y0)


reusing = partial(Target, reuses=True)
MEAN = Target("Mean", skeif.Mean(), lambda t: t.y.mean(), ALONE)
BY_ARM = Target("ConditionalMean", skeif.ConditionalMean(), lambda t: t.groupby("a").y.mean())
EFFECT = Target("AverageTreatmentEffect", Effect(), lambda t: gain(t).mean())
ON_TREATED = reusing(
    "AverageTreatmentEffect, treated",
    Effect(population="treated"),
    lambda t: np.average(gain(t), weights=t.p),
)
RATIO = reusing(
    "AverageTreatmentEffect, ratio", Effect(contrast="ratio"), lambda t: t.y1.mean() / t.y0.mean()
)
ARM_MEANS = reusing(
    "PotentialOutcomeMean", skeif.PotentialOutcomeMean(), lambda t: [t.y0.mean(), t.y1.mean()]
)
INCREMENTAL = reusing(
    "IncrementalEffect", skeif.IncrementalEffect(odds_multiplier=[0.5, 2]), incremental
)
SUBGROUPS = reusing(
    "SubgroupEffect",
    skeif.SubgroupEffect(),
    lambda t: gain(t).groupby(t.x2).mean(),
    {"treatment": "a", "subgroup": "x2"},
)
MODIFICATION = reusing(
    "EffectModification",
    skeif.EffectModification(),
    lambda t: np.polyfit(t.x0, gain(t), 1)[::-1],
    {"treatment": "a", "modifiers": ["x0"]},
)
SLOPE = Target(
    "PartiallyLinearEffect",
    skeif.PartiallyLinearEffect(),
    lambda t: covariance(t) / np.mean(t.p * (1 - t.p)),
)
RESIDUALS = reusing(
    "ExpectedConditionalCovariance", skeif.ExpectedConditionalCovariance(), covariance
)
LINEAR_RANKS = mann_whitney("MannWhitneyEffect, linear learners", LeastSquares(), Logistic())
REGRESSION = E(Y, given=(A, X))

CASES = [
    Case(
        "14 unequal clusters",
        partial(clustered, 14, False),
        500,
        [MEAN, quantile([0.5]), BY_ARM, EFFECT, ON_TREATED, SUBGROUPS],
    ),
    Case(
        "mostly-zero spending",
        spending,
        1000,
        [
            MEAN,
            Target(
                "TailMean",
                skeif.TailMean(0.0, "upper"),
                lambda t: t.y[t.y > 0].mean(),
                ALONE,
            ),
            EFFECT,
            RATIO,
            ARM_MEANS,
            INCREMENTAL,
        ],
    ),
    Case(
        "extreme weights",
        partial(survey, 1.3, np.inf),
        500,
        [
            MEAN,
            quantile([0.5]),
            Target("Covariance", skeif.Covariance(), lambda t: t.y.cov(t.a)),
            EFFECT,
            ON_TREATED,
            MODIFICATION,
        ],
    ),
    Case("rare events", rare, 1000, [MEAN, BY_ARM, EFFECT, RATIO, ARM_MEANS]),
    Case(
        "50 rows",
        plain,
        50,
        [
            MEAN,
            quantile([0.5]),
            Target("CDF", skeif.CDF(0.0), lambda t: np.mean(t.y <= 0), ALONE),
            Target(
                "ConditionalCDF",
                skeif.ConditionalCDF(0.5),
                lambda t: (t.y <= 0.5).groupby(t.a).mean(),
            ),
            EFFECT,
        ],
    ),
    Case("tail quantiles", skewed, 1000, [quantile([0.01, 0.95, 0.99]), quantile_effect([0.95])]),
    Case(
        "three mediators",
        mediated,
        500,
        [
            component("direct", lambda t: np.mean(t.crossed - t.y0)),
            component("indirect", lambda t: np.mean(t.y1 - t.crossed)),
        ],
    ),
    Case("20 assigned clusters", partial(clustered, 20, True), 500, [BY_ARM, EFFECT]),
    Case("10 unequal clusters", partial(clustered, 10, False), 500, [MEAN, SLOPE, RESIDUALS]),
    Case(
        "offers and spending",
        encouraged,
        500,
        [
            Target(
                "LocalAverageTreatmentEffect",
                skeif.LocalAverageTreatmentEffect(),
                lambda t: gain(t)[t.complies].mean(),
                {"treatment": "a", "instrument": "z"},
            )
        ],
    ),
    Case(
        "skewed outcome",
        skewed,
        500,
        [
            Target(
                "PotentialOutcomeCDF",
                skeif.PotentialOutcomeCDF(at=3.0),
                lambda t: [np.mean(t.y0 <= 3), np.mean(t.y1 <= 3)],
            ),
        ],
    ),
    Case(
        "unequal weights",
        partial(survey, 0.8, 3),
        500,
        [
            MEAN,
            Target("ConditionalEffect", skeif.ConditionalEffect(), lambda t: gain(t).mean()),
            Target(
                "Functional",
                skeif.Functional(E(REGRESSION.at(A, 1) - REGRESSION.at(A, 0))),
                lambda t: gain(t).mean(),
            ),
        ],
    ),
    Case(
        "unequal weights, importance",
        partial(survey, 0.8, 3),
        500,
        [
            Target(
                "VariableImportance",
                skeif.VariableImportance(features=[0]),
                importance,
                {"y": "y0"},
            ),
        ],
    ),
    Case(
        "skewed density",
        skewed,
        500,
        [Target("AverageDensity", skeif.AverageDensity(), average_density, ALONE)],
    ),
    Case(
        "spending, no effect",
        unaffected,
        500,
        [Target("OptimalRuleValue", skeif.OptimalRuleValue(), lambda t: t.y.mean())],
    ),
    Case("seven grades, 200 rows", graded, 200, [mann_whitney("MannWhitneyEffect")]),
    Case("seven grades, 50 rows", graded, 50, [LINEAR_RANKS]),
    Case("ranks of spending", spending, 500, [LINEAR_RANKS]),
    Case("ranks in 20 assigned clusters", partial(clustered, 20, True), 500, [LINEAR_RANKS]),
    Case(
        "three arms, skewed",
        three_arms,
        600,
        [
            Target(
                "QuantileTreatmentEffect",
                skeif.QuantileTreatmentEffect(q=0.75),
                lambda t: t[["y1", "y2"]].quantile(0.75) - t.y0.quantile(0.75),
            )
        ],
    ),
    Case("one-sided offers", partial(offered, 0.4, 1), 600, [local_quantile_effect([0.75])]),
    Case("two-sided offers", partial(offered, 0.5, 0.8), 600, [local_quantile_effect([0.5])]),
    Case("tail of spending", spending, 1000, [tail_mean_effect([0.9], "upper")]),
    Case("tail of seven grades", graded, 300, [tail_mean_effect([0.5], "lower")]),
    Case(
        "weak offers",
        partial(offered, 0.7, 0.8),
        600,
        [local_quantile_effect([0.5], LeastSquares(), Logistic())],
    ),
    Case(
        "tail in 20 assigned clusters",
        partial(clustered, 20, True),
        500,
        [tail_mean_effect([0.8], "upper", LeastSquares(), Logistic())],
    ),
]
