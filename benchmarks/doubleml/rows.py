"""The table's rows: a class of DoubleML, its counterpart, and the data on which they meet."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import skeif
from benchmarks.doubleml import laws, peers
from benchmarks.doubleml.laws import SHARE, Draw
from benchmarks.doubleml.peers import Learners


@dataclass(frozen=True)
class Call:
    """A class, the kinds of its learners in order (see `Learners`), and its other arguments."""

    name: str
    kinds: str
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Row:
    """`differs` says how the two estimators differ. Where it is empty, they must agree."""

    name: str
    counterpart: str
    law: Any
    theirs: Call
    ours: Call
    _: KW_ONLY
    differs: str = ""
    table: Callable[[Draw], Any] = peers.flat
    split: Callable[[Any, Draw, Any], None] = peers.same_folds
    read: peers.Reader = peers.coefficients
    pick: Callable[[Any], skeif.Estimate] = lambda fit: fit.result_
    # An earlier row of the same estimators and data, whose draws this one shows.
    draws_of: str = ""
    # A nuisance for which DoubleML has one model with the arm as a column, and skeif one per arm.
    pooled: str = ""
    largest: float = float("inf")  # the most rows that it is timed on

    def fit_ours(
        self, data: Draw, learners: Learners, seed: int, pool: bool = False, **more: Any
    ) -> Any:
        cls = getattr(skeif, self.ours.name)
        options = {**self.ours.options, **learners.options(cls), "random_state": seed}
        options |= {"pool": True} if pool else {}
        estimand = cls(*learners[self.ours.kinds], verbose=False, **options)
        return estimand.fit(data.table, "y", **data.roles, **more)

    def fit_theirs(self, data: Draw, learners: Learners, folds: Any = None) -> tuple[Any, Any]:
        cls, kinds = peers.CLASSES[self.theirs.name], self.theirs.kinds
        named = dict(zip(LEARNERS.get(self.theirs.name, ()), learners[kinds], strict=False))
        options = {**self.theirs.options, **learners.options(cls), **named}
        model = cls(self.table(data), *learners["" if named else kinds], **options)
        if folds is not None:
            self.split(model, data, folds)
        return self.read(model.fit(), data)


# The classes whose learners do not come straight after the data.
LEARNERS = dict.fromkeys(["DoubleMLDIDBinary", "DoubleMLDIDCSBinary"], ("ml_g", "ml_m"))
CELL = {"g_value": 2, "t_value_pre": 1, "t_value_eval": 2}
NESTED = "DoubleML splits each training fold again for its first guess"
BANDWIDTH = "Each learns near the cutoff, and chooses its bandwidth, in its own way"
# The density behind DoubleML's quantiles takes memory as the square of the rows.
FEW = 5000
DID = Call("DifferenceInDifferences", "rc")
QUANTILES = Call("QuantileTreatmentEffect", "cc", {"q": SHARE})
TAILS = Call("TailMeanEffect", "rc", {"quantile": SHARE})

ROWS = [
    Row(
        "DoubleMLPLR",
        "`PartiallyLinearEffect`",
        laws.slope,
        Call("DoubleMLPLR", "rr"),
        Call("PartiallyLinearEffect", "rr"),
    ),
    Row(
        "DoubleMLPLR, two treatments",
        "... `treatment=[...]`",
        laws.two_slopes,
        Call("DoubleMLPLR", "rr"),
        Call("PartiallyLinearEffect", "rr"),
        differs="DoubleML fits each treatment in turn, with the others as covariates",
    ),
    Row(
        "DoubleMLPLIV",
        "... `instrument=`",
        laws.instrumented,
        Call("DoubleMLPLIV", "rrr"),
        Call("PartiallyLinearEffect", "rrr"),
    ),
    Row(
        "DoubleMLPLIV, three instruments",
        "... `instrument=[...]`",
        partial(laws.instrumented, count=3),
        Call("DoubleMLPLIV", "rrr"),
        Call("PartiallyLinearEffect", "rrr"),
        differs="DoubleML adds an intercept to the first stage of the residuals",
    ),
    Row(
        "DoubleMLLPLR",
        '... `link="logit"`',
        laws.odds,
        Call("DoubleMLLPLR", "crc"),
        Call("PartiallyLinearEffect", "cc", {"link": "logit"}),
        differs="DoubleML's score assumes the logistic model, and skeif's does not",
        split=peers.own_folds,
    ),
    Row(
        "DoubleMLPLPR",
        "... `fixed_effects=`",
        laws.panel,
        Call("DoubleMLPLPR", "rr"),
        Call("PartiallyLinearEffect", "rr"),
        differs="DoubleML takes first differences, and skeif the groups' levels",
        table=peers.static_panel,
        split=peers.own_folds,
    ),
    Row(
        "DoubleMLIRM",
        "`AverageTreatmentEffect`",
        laws.two_arms,
        Call("DoubleMLIRM", "rc"),
        Call("AverageTreatmentEffect", "rc"),
    ),
    Row(
        "DoubleMLIRM, ATTE",
        '... `population="treated"`',
        partial(laws.two_arms, truth="treated"),
        Call("DoubleMLIRM", "rc", {"score": "ATTE"}),
        Call("AverageTreatmentEffect", "rc", {"population": "treated"}),
    ),
    Row(
        "DoubleMLSSM",
        '... `missing="adjust"`',
        laws.selected,
        Call("DoubleMLSSM", "rcc"),
        Call("AverageTreatmentEffect", "rcc", {"missing": "adjust"}),
        pooled="observed",
        table=peers.selected,
    ),
    Row(
        "DoubleMLAPO",
        "`PotentialOutcomeMean(level=)`",
        laws.two_arms,
        Call("DoubleMLAPO", "rc", {"treatment_level": 1}),
        Call("PotentialOutcomeMean", "rc", {"level": 1}),
    ),
    Row(
        "DoubleMLAPOS",
        "`PotentialOutcomeMean`",
        partial(laws.two_arms, truth="means"),
        Call("DoubleMLAPOS", "rc", {"treatment_levels": [0, 1]}),
        Call("PotentialOutcomeMean", "rc"),
    ),
    Row(
        "DoubleMLAPOS, three arms",
        "`PotentialOutcomeMean`",
        laws.three_arms,
        Call("DoubleMLAPOS", "rc", {"treatment_levels": [0, 1, 2]}),
        Call("PotentialOutcomeMean", "rc"),
        differs="DoubleML learns each arm's probability alone, and skeif all of them together",
    ),
    Row(
        "DoubleMLBLP",
        "`EffectModification`",
        partial(laws.two_arms, truth="line"),
        Call("DoubleMLIRM", "rc"),
        Call("EffectModification", "rc"),
        read=peers.line,
    ),
    Row(
        "DoubleMLIIVM",
        "`LocalAverageTreatmentEffect`",
        laws.offered,
        Call("DoubleMLIIVM", "rcc"),
        Call("LocalAverageTreatmentEffect", "rcc"),
    ),
    Row(
        "DoubleMLQTE",
        "`QuantileTreatmentEffect`",
        partial(laws.spread, of="quantile", effect=True),
        Call("DoubleMLQTE", "cc", {"quantiles": SHARE}),
        QUANTILES,
        largest=FEW,
        differs=NESTED,
    ),
    Row(
        "DoubleMLPQ",
        "... its `quantiles_`",
        partial(laws.spread, of="quantile", effect=False),
        Call("DoubleMLPQ", "cc", {"quantile": SHARE}),
        QUANTILES,
        largest=FEW,
        differs=NESTED,
        pick=lambda fit: fit.quantiles_[1],
    ),
    Row(
        "DoubleMLLPQ",
        "... with `instrument=`",
        partial(laws.spread, of="compliers", effect=False),
        Call("DoubleMLLPQ", "cc", {"quantile": SHARE}),
        QUANTILES,
        largest=FEW,
        differs=NESTED,
        pick=lambda fit: fit.quantiles_[1],
    ),
    Row(
        "DoubleMLCVAR",
        "`TailMeanEffect`, its `tail_means_`",
        partial(laws.spread, of="tail", effect=False),
        Call("DoubleMLCVAR", "rc", {"quantile": SHARE}),
        TAILS,
        differs=NESTED,
        pick=lambda fit: fit.tail_means_[1],
    ),
    Row(
        "DoubleMLDIDMulti",
        "`DifferenceInDifferences`",
        laws.staggered,
        Call("DoubleMLDIDMulti", "rc"),
        DID,
        table=peers.cohorts,
        split=peers.folds_by_cell,
        read=peers.over_cohorts,
    ),
    Row(
        "DoubleMLDIDBinary",
        "... one of its `cells_`",
        partial(laws.two_periods, panel=True),
        Call("DoubleMLDIDBinary", "rc", CELL),
        DID,
        table=peers.cohorts,
    ),
    Row(
        "DoubleMLDID",
        "... with two periods",
        partial(laws.two_periods, panel=True),
        Call("DoubleMLDID", "rc"),
        DID,
        table=peers.changes,
        draws_of="DoubleMLDIDBinary",
    ),
    Row(
        "DoubleMLDIDCSBinary",
        "... with no `unit`",
        partial(laws.two_periods, panel=False),
        Call("DoubleMLDIDCSBinary", "rc", CELL),
        DID,
        table=peers.cohorts,
    ),
    Row(
        "DoubleMLDIDCS",
        "... with no `unit`, two periods",
        partial(laws.two_periods, panel=False),
        Call("DoubleMLDIDCS", "rc"),
        DID,
        table=peers.cross_sections,
        draws_of="DoubleMLDIDCSBinary",
    ),
    Row(
        "RDFlex",
        "`RegressionDiscontinuity`",
        partial(laws.cutoff, fuzzy=False),
        Call("RDFlex", "r"),
        Call("RegressionDiscontinuity", "r"),
        differs=BANDWIDTH,
        table=peers.running,
        split=peers.own_folds,
        read=peers.robust,
    ),
    Row(
        "RDFlex, fuzzy",
        "... with a `treatment`",
        partial(laws.cutoff, fuzzy=True),
        Call("RDFlex", "rc", {"fuzzy": True}),
        Call("RegressionDiscontinuity", "rc"),
        differs=BANDWIDTH,
        table=peers.running,
        split=peers.own_folds,
        read=peers.robust,
    ),
]

# The rows with nothing to measure.
UNMEASURED = {
    "DoubleMLPolicyTree": "`PolicyTree`. DoubleML's has no estimate to compare.",
    "DoubleMLSSM, nonignorable": "**None**: selection that is not at random",
    "DoubleMLPLR, IV-type": "**None**: skeif has the partialling-out score only",
    "DoubleMLDIDMulti, experimental": "**None**: skeif always learns a propensity",
    "DoubleMLIRM, weights": "**None**: `sample_weight` is near, but weights the learners too",
}
