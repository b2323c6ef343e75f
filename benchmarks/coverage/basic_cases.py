"""The estimands without covariates, and those of a binary treatment."""

from functools import partial

import numpy as np
from scipy.stats import norm

import skeif
from benchmarks.coverage.cases import Case, Target
from skeif import AverageTreatmentEffect as Effect
from skeif import datasets

QUARTILES = [0.25, 0.5, 0.75]
POPULATION = datasets.make_binary_treatment(10_000, random_state=2**31).X
# E[max(effect, 0)], where the effect is normal with sd 0.75 and mean 0.75 or 1.25.
BEST_GAIN = np.mean([m * norm.cdf(m / 0.75) + 0.75 * norm.pdf(m / 0.75) for m in (0.75, 1.25)])


def named(name):
    return lambda truth, fit: truth[name]


def at_labels(name):
    def values(truth, fit):
        return [truth[name](*np.atleast_1d(label)) for label in fit.labels_]

    return values


def without_treatment(n, random_state):
    data = datasets.make_two_groups(n, random_state=random_state)
    return datasets.Simulation(None, data.y, {}, data.truth)


def contrast(transform):
    def value(truth, fit):
        mean = truth["potential_outcome_mean"]
        return transform(mean(1)) / transform(mean(0))

    return value


def component(label):
    return Target(
        f"InterventionalDirectEffect, {label}",
        skeif.InterventionalDirectEffect(),
        named(label),
        None if label == "direct" else lambda fit: fit.components_[label],
    )


def value_of_the_rules(truth, fit):
    """The mean true value of the rules that folds 2 to 5 were given, in every order."""
    effect = truth["conditional_effect"](POPULATION).to_numpy()
    forgone = [
        np.mean(effect * (rule.predict(POPULATION) <= 0))
        for name, rules in fit.models_.items()
        if name.startswith("effect[1 vs 0]")
        for rule in rules[1:]
    ]
    # The best rule's value is known exactly, so only the small regret is left to Monte Carlo.
    regret = np.mean(forgone) - np.mean(np.minimum(effect, 0))
    return truth["potential_outcome_mean"](0) + BEST_GAIN - regret


def no_effect(n, random_state):
    """The hard case for a learned rule: every rule is optimal."""
    data = datasets.make_binary_treatment(n, random_state=random_state)
    effect = data.roles["treatment"] * data.truth["conditional_effect"](data.X).to_numpy()
    return datasets.Simulation(data.X, data.y - effect, data.roles, data.truth)


CASES = [
    Case(
        "one sample",
        without_treatment,
        [
            Target("Mean", skeif.Mean(), named("mean")),
            Target("CDF", skeif.CDF([-0.5, 0.5, 1.5]), at_labels("cdf")),
            Target("TailMean", skeif.TailMean(), lambda truth, fit: truth["lower_tail_mean"](0.0)),
            Target("Quantile", skeif.Quantile([0.1, 0.5, 0.9]), at_labels("quantile")),
        ],
    ),
    Case(
        "two groups",
        datasets.make_two_groups,
        [
            Target("Covariance", skeif.Covariance(), named("covariance")),
            Target("ConditionalMean", skeif.ConditionalMean(), at_labels("conditional_mean")),
            Target(
                "ConditionalCDF", skeif.ConditionalCDF([0.0, 1.0]), at_labels("conditional_cdf")
            ),
        ],
    ),
    Case(
        "binary treatment",
        datasets.make_binary_treatment,
        [
            Target("AverageTreatmentEffect", Effect(), named("average_effect")),
            Target(
                "AverageTreatmentEffect, treated",
                Effect(population="treated"),
                named("effect_on_treated"),
            ),
            Target(
                "AverageTreatmentEffect, control",
                Effect(population="control"),
                named("effect_on_control"),
            ),
            Target(
                "PotentialOutcomeMean",
                skeif.PotentialOutcomeMean(),
                at_labels("potential_outcome_mean"),
            ),
            Target(
                "IncrementalEffect",
                skeif.IncrementalEffect(odds_multiplier=[0.2, 0.5, 2, 5]),
                at_labels("incremental_effect"),
            ),
            Target(
                "SubgroupEffect",
                skeif.SubgroupEffect(),
                at_labels("subgroup_effect"),
                roles={"subgroup": "x2"},
            ),
            Target(
                "EffectModification",
                skeif.EffectModification(),
                lambda truth, fit: [1.0, 0.75, 0.0],
                roles={"modifiers": ["x0", "x1"]},
            ),
            Target("ConditionalEffect", skeif.ConditionalEffect(), named("average_effect")),
        ],
    ),
    Case(
        "binary outcome",
        partial(datasets.make_binary_treatment, binary_outcome=True),
        [
            Target("AverageTreatmentEffect, ratio", Effect(contrast="ratio"), contrast(float)),
            Target(
                "AverageTreatmentEffect, odds ratio",
                Effect(contrast="odds_ratio"),
                contrast(lambda mean: mean / (1 - mean)),
            ),
        ],
    ),
    Case(
        "missing outcomes",
        partial(datasets.make_binary_treatment, missing=True),
        [
            Target(
                "AverageTreatmentEffect, missing", Effect(missing="adjust"), named("average_effect")
            )
        ],
    ),
    Case(
        "residuals",
        datasets.make_binary_treatment,
        [
            Target(
                "PartiallyLinearEffect",
                skeif.PartiallyLinearEffect(),
                named("partially_linear_effect"),
            ),
            Target(
                "ExpectedConditionalCovariance",
                skeif.ExpectedConditionalCovariance(),
                named("conditional_covariance"),
            ),
        ],
    ),
    Case(
        "instrumented slope",
        datasets.make_instrument,
        [
            Target(
                "PartiallyLinearEffect, instrument",
                skeif.PartiallyLinearEffect(),
                named("partially_linear_effect"),
            )
        ],
    ),
    Case(
        "local effect",
        datasets.make_instrument,
        [
            Target(
                "LocalAverageTreatmentEffect",
                skeif.LocalAverageTreatmentEffect(),
                named("local_effect"),
            )
        ],
    ),
    Case(
        "mediation",
        datasets.make_mediation,
        [component(label) for label in ("direct", "indirect", "total")],
    ),
    Case(
        "counterfactual cdf",
        datasets.make_binary_treatment,
        [
            Target(
                "PotentialOutcomeCDF",
                skeif.PotentialOutcomeCDF(at=[0.0, 1.0, 2.0]),
                at_labels("potential_outcome_cdf"),
            )
        ],
    ),
    Case(
        "quantile effect",
        datasets.make_binary_treatment,
        [
            Target(
                "QuantileTreatmentEffect",
                skeif.QuantileTreatmentEffect(q=QUARTILES),
                at_labels("quantile_effect"),
            )
        ],
    ),
    Case(
        "learned rule",
        datasets.make_binary_treatment,
        [Target("OptimalRuleValue", skeif.OptimalRuleValue(), value_of_the_rules)],
    ),
    Case(
        "learned rule without effect",
        no_effect,
        [
            Target(
                "OptimalRuleValue, no effect",
                skeif.OptimalRuleValue(),
                lambda truth, fit: truth["potential_outcome_mean"](0),
            )
        ],
    ),
    Case(
        "importance",
        datasets.make_importance,
        [
            Target(
                "VariableImportance",
                skeif.VariableImportance(features=["x0", "x2", "x3"]),
                lambda truth, fit: [truth["importance"][label] for label in fit.labels_],
            )
        ],
    ),
]
