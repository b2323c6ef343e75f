"""The fits whose tables the second release wrote, in format 2, written with its names only."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pandas as pd

import skeif
from skeif.learners import LeastSquares, Logistic

SECOND = Path(__file__).parent / "files" / "second"


@cache
def table(name):
    return pd.read_csv(SECOND / f"{name}.csv", float_precision="round_trip")


@dataclass
class Named:
    """An estimand's name and parameters, its table, and the column for each argument of fit."""

    estimand: str
    table: str
    roles: dict
    parameters: dict = field(default_factory=dict)

    def but(self, estimand=None, table=None, roles=(), **parameters):
        roles = {role: name for role, name in (self.roles | dict(roles)).items() if name}
        return Named(
            estimand or self.estimand, table or self.table, roles, self.parameters | parameters
        )

    def fit(self, **arguments):
        estimand = getattr(skeif, self.estimand)(cv=2, random_state=0)
        if "propensity_model" in estimand.get_params():
            estimand.set_params(propensity_model=Logistic())
        return estimand.set_params(**self.parameters).fit(
            table(self.table), **self.roles, **arguments
        )


survival = Named(
    "SurvivalEffect", "times", {"y": "y", "treatment": "treatment", "event": "event"}, {"at": 1.0}
)
long = {"y": "y", "unit": "unit", "time": "time"}
linear = {"outcome_model": LeastSquares()}
did = Named("DifferenceInDifferences", "panel", long | {"first_treated": "first_treated"}, linear)
strategy = Named(
    "StrategyMean",
    "histories",
    long | {"treatment": "treatment"},
    linear | {"censoring_model": Logistic()},
)
flat = Named("PartiallyLinearEffect", "groups", {"y": "y", "treatment": "treated"}, linear)

NAMED = {
    "survival": survival,
    "survival_tmle": survival.but(method="tmle", at=[0.5, 1.0]),
    "survival_repeated": survival.but(n_repeats=2),
    "restricted_mean": survival.but("RestrictedMeanEffect"),
    "incidence": survival.but("CumulativeIncidenceEffect", "causes", cause=2),
    "did": did,
    "did_not_yet": did.but(controls="not_yet", base_period="varying"),
    "did_anticipation": did.but(anticipation=1),
    "did_cross_sections": did.but(table="waves", roles={"unit": None}),
    "strategy": strategy,
    "strategy_tmle": strategy.but(method="tmle"),
    "strategy_events": strategy.but(table="events", outcome="event"),
    "effect_curve": flat.but("EffectCurve", roles={"modifiers": "age"}),
    "ranking_curve": flat.but("RankingCurve", effect_model=LeastSquares()),
    "given_ranking": flat.but("RankingCurve", roles={"priority": "age"}),
    "budget_rule": flat.but("OptimalRuleValue", effect_model=LeastSquares(), budget=0.3),
    "effect_fixed_effects": flat.but("AverageTreatmentEffect", roles={"fixed_effects": "group"}),
    "slope_fixed_effects": flat.but(
        roles={"fixed_effects": "group"}, treatment_model=LeastSquares()
    ),
}
