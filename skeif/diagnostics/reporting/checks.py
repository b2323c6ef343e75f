"""The checks of a report: the data, the learners, and how far an assumption would have to fail."""

from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics.arguments import offers
from skeif.diagnostics.benchmarks import read_benchmarks
from skeif.diagnostics.confounding import Sensitivity, check_terms, sensitivity
from skeif.diagnostics.contours import plot_sensitivity_contours
from skeif.diagnostics.imbalance import balance
from skeif.diagnostics.influence import influential_rows
from skeif.diagnostics.plots import BALANCED, plot_balance, plot_overlap
from skeif.diagnostics.reporting import blocks
from skeif.diagnostics.reporting.blocks import Check
from skeif.diagnostics.split import sample_ratio
from skeif.diagnostics.trends import trend_sensitivity
from skeif.diagnostics.weights import overlap
from skeif.exceptions import (
    LearnerWarning,
    OverlapWarning,
    WeakInstrumentWarning,
    recorded,
    silenced,
)
from skeif.inference.display import Table, label_text, level_text, rounded_text

BY_ARM = ("arm weights", "cohort weights")
LARGE_MOVE = 0.5  # in standard errors
HEAVY_ROW = 0.1  # of its arm's weight
OVERLAP = {
    "rows": ("Rows", ",.0f"),
    "followers": ("Followers", ",.0f"),
    "effective_size": ("Effective size", ",.0f"),
    "min_propensity": ("Smallest propensity", ".2g"),
    "min_elsewhere": ("Smallest in other arms", ".2g"),
    "share_clipped": ("Clipped", ".1%"),
    "max_weight_share": ("Heaviest row", ".1%"),
    "mean_weight": ("Mean weight", ".2f"),
    "unsupported": ("Unsupported", ".1%"),
    "share_censored": ("Censored", ".0%"),
}
TITLE = "Sensitivity to a hidden confounder"
MEANING = (
    "A confounder is a common cause of treatment and outcome, and no check can detect one that was "
    "not measured. Its strength is given as two shares: of the outcome's variance that the "
    "covariates leave unexplained, and of the variation in the weights, which reflects how well it "
    "predicts the treatment. The bounds suppose that it acts in the worst direction. Whether such a "
    "confounder is plausible is a question of knowing the subject."
)
MOST_PLOTS = 3


def _warned(fit: Any, category: type[Warning]) -> bool:
    return any(isinstance(each, category) for each in fit.warnings_)


def check_split(fit: Any) -> Check | None:
    if not fit.description_.design["known"]:
        return None
    found = sample_ratio(fit)
    sizes, tested = f"The numbers of {found.unit}s in the arms", blocks.tested(found.pvalue)
    columns = {"observed": ("Observed", ",.0f"), "expected": ("Expected", ",.0f")}
    return Check(
        "The split",
        f"{sizes} are further from the design than chance can explain ({tested})."
        if found.mismatch
        else f"{sizes} are within chance of the design ({tested}).",
        "Arms of the wrong size are called a sample ratio mismatch. It usually means that one arm "
        "lost rows, through the logging, a filter or a crash, and that can bias every metric. Find "
        "the cause before you read the results. The check is flagged below p = 0.001.",
        found.mismatch,
        [blocks.frame_table(f"The {found.unit}s in each arm", found.counts, columns)],
    )


def check_overlap(fit: Any) -> Check | None:
    if not offers(fit, *BY_ARM, "period weights", "policy weights"):
        return None
    found, by_arm = overlap(fit), offers(fit, *BY_ARM)
    rows = found["rows" if "rows" in found else "followers"]
    worth = (found["effective_size"] / rows).fillna(0).to_numpy()
    j = int(np.argmin(worth))
    parts = found.index[j] if found.index.nlevels > 1 else [found.index[j]]
    pairs = zip(found.index.names, parts, strict=True)
    where = blocks.joined([f"{name or 'arm'} = {label_text(part)}" for name, part in pairs])
    finding = (
        f"The weights are least even for {where}, whose "
        f"{rows.iloc[j]:,.0f} rows are worth about {found['effective_size'].iloc[j]:,.0f} equally "
        "weighted ones."
    )
    heavy = found["max_weight_share"] > np.maximum(HEAVY_ROW, 5 / rows)
    group = "policy" if offers(fit, "policy weights") else "arm"
    if heavy.any():
        heaviest = found["max_weight_share"][heavy].max()
        finding += f" One row carries {heaviest:.0%} of its {group}'s weight."
    if _warned(fit, OverlapWarning):
        finding += (
            " The fit warned that the data hold few rows like some that the question is about."
        )
    return Check(
        "Overlap",
        finding,
        "A propensity is a row's estimated probability of an arm, given its covariates. Rows that "
        "were unlikely to get their own arm have more weight, since they stand in for many others. "
        "Where some rows have almost no probability of an arm, the estimate rests on extrapolation. "
        "Clipped rows had their propensity raised to a floor.",
        bool(heavy.any()) or _warned(fit, OverlapWarning),
        [blocks.frame_table(f"The weights of each {group}", found, OVERLAP)],
        blocks.figures("The propensities in each arm", plot_overlap, fit) if by_arm else [],
    )


def check_balance(fit: Any, X: Any) -> Check | None:
    if X is None or not offers(fit, *BY_ARM) or not fit.description_.covariates:
        return None
    sizes = balance(fit, X).abs()
    before, after = (~(sizes[column] <= BALANCED) for column in ("before", "after"))
    worst = sizes["after"].fillna(np.inf)
    largest = f"{worst.max():.2f}" if np.isfinite(worst.max()) else "one that cannot be measured"
    where = worst.idxmax()
    if worst.index.nlevels > 1:
        where = f"{label_text(where[1])} for the cohort {label_text(where[0])}"
    return Check(
        "Balance",
        f"Of {len(sizes):,} comparisons of a covariate between the arms, {before.sum():,} differed by "
        f"more than {BALANCED} standard deviations before weighting, and {after.sum():,} after. The "
        f"largest difference left is {largest}, in {label_text(where)}.",
        f"Weighting should make the arms alike, and a standardised mean difference below {BALANCED} is "
        "a common rule of thumb. Small samples exceed it by chance, and the outcome model adjusts for "
        "the covariates too, so a gap is a reason to try another propensity model and no proof of "
        "bias. Balance says nothing about what was not measured.",
        bool(after.any()),
        figures=blocks.figures(
            "Each covariate's difference before and after weighting", plot_balance, fit, X, n=15
        ),
    )


def check_instrument(fit: Any, alpha: float) -> Check | None:
    if not offers(fit, "instrument"):
        return None
    names, strength = fit.description_.names, fit.first_stage_f_
    if np.ndim(strength):
        pairs = zip(fit.labels_, strength, strict=True)
        each = blocks.joined([f"{f:,.1f} for {label_text(label)}" for label, f in pairs])
        found = f"Sanderson and Windmeijer's conditional first-stage F statistics are {each}."
    else:
        pieces = [
            " to ".join(
                rounded_text(end, fit.stderr_) if np.isfinite(end) else "−∞" if end < 0 else "∞"
                for end in ends
            )
            for ends in fit.robust_conf_set(alpha)
        ]
        found = (
            f"The first-stage F statistic is {strength:,.1f}. The {level_text(alpha)} "
            f"Anderson–Rubin confidence set is {blocks.joined(pieces) if pieces else 'empty'}."
        )
    if hasattr(fit, "overidentification_pvalue_"):
        pvalue = fit.overidentification_pvalue_
        found += f" Hansen's test that the instruments agree has the p-value {pvalue:.2g}."
    instrument = names.get("instrument", "crossing the cutoff")
    caption = f"The first stage: the effect of {instrument} on {names['treatment']}"
    return Check(
        "Strength of the instrument",
        found,
        "An instrument that barely moves the treatment, with F below about 10, makes the usual "
        "interval unreliable. The Anderson–Rubin set allows for that. Strength does not show that "
        "the instrument is valid.",
        _warned(fit, WeakInstrumentWarning),
        [blocks.estimates_table(caption, fit.first_stage_, alpha)],
    )


def check_first_stage(fit: Any, alpha: float) -> Check | None:
    """For a fit with an instrument that has no Anderson–Rubin set."""
    if not offers(fit, "first stage"):
        return None
    return Check(
        "Strength of the instrument",
        f"The first-stage F statistic is {fit.first_stage_f_:,.1f}.",
        "With F below about 10, the data say little of the compliers, and the intervals are "
        "unreliable. Strength does not show that the instrument is valid.",
        _warned(fit, WeakInstrumentWarning),
        [
            blocks.estimates_table(
                "The first stage: the share of compliers", fit.first_stage_, alpha
            )
        ],
    )


def check_influence(fit: Any) -> Check:
    found = influential_rows(fit, 5)
    unit = "unit" if fit.description_.design["units"] else "row"
    move, stderr = abs(found["change_in_stderrs"].iloc[0]), float(np.min(fit.stderr_))
    found["change"] = [rounded_text(each, stderr / 10) for each in found["change"]]
    columns = {
        "label": ("Entry", ""),
        "arm": ("Arm", ""),
        "change": ("Change without it", "s"),
        "change_in_stderrs": ("In standard errors", "z.2f"),
    }
    found.index = pd.Index(list(found.index), name=unit.capitalize(), tupleize_cols=False)
    return Check(
        f"Influential {unit}s",
        f"Leaving out the most influential {unit} would move the estimate by about {move:.2f} "
        "standard errors.",
        f"If one {unit} moves the estimate by half a standard error or more, the result leans on it, "
        f"and the interval is less reliable. Look for errors in such {unit}s, but do not drop a correct "
        "one. The moves are approximations, made without fitting again.",
        bool(move >= LARGE_MOVE),
        [blocks.frame_table(f"The most influential {unit}s", found, columns)],
    )


def check_learners(fit: Any) -> Check | None:
    compared = fit.losses_against_constant_
    if not compared or not (fit.description_.learners or fit.description_.design["supplied"]):
        return None
    rows = [
        [name, _loss_text(own), _loss_text(constant), "yes" if own < constant else "no"]
        for name, (own, constant) in compared.items()
    ]
    better, crossed = sum(row[-1] == "yes" for row in rows), fit.description_.design["folds"] > 1
    where = "On rows that they had not seen" if crossed else "On their own training rows"
    finding = (
        f"{where}, {better} of the {len(rows)} learned functions predicted better than a constant."
    )
    if not crossed:
        finding += " With no cross-fitting, a learner that overfits looks good here."
    if _warned(fit, LearnerWarning):
        finding += " The fit warned about a learner."
    return Check(
        "The learners against a constant",
        finding,
        "The estimate is built on learned functions, called nuisances, such as the outcome given the "
        "covariates in each arm. A lower loss is better. A loss near the constant's means that the "
        "covariates told the learner little, as is right for the treatment in an experiment. A loss "
        "well above it means that the learner overfits, which can bias the estimate.",
        _warned(fit, LearnerWarning),
        [Table("Losses", ["Function", "Learner's loss", "Constant's loss", "Lower"], rows)],
    )


def _loss_text(loss: float) -> str:
    return f"{loss:,.0f}" if 1e3 <= abs(loss) < 1e12 else f"{loss:z#.4g}"


def check_sensitivity(fit: Any, alpha: float, benchmarks: pd.DataFrame | None) -> Check | None:
    if benchmarks is not None:
        check_terms(fit, "benchmarks=")
    if not offers(fit, "hidden confounder"):
        return None
    try:
        with silenced(), recorded() as doubts:
            whole = sensitivity(fit)
    except ValueError as error:
        return Check(TITLE, f"No bound could be made. {error}", MEANING, flagged=True)
    entries = (
        {None: whole} if whole.labels is None else {each: whole[each] for each in whole.labels}
    )
    name, level = fit.description_.question.label_name, level_text(alpha)
    values = {
        label: (each.robustness_value, each.interval_robustness_value(alpha))
        for label, each in entries.items()
    }
    weakest = min(values, key=lambda label: values[label][0] or np.inf)
    (point, interval), null = values[weakest], f"{whole.null:g}"
    which = (
        "the estimate" if weakest is None else f"the estimate for {name} = {label_text(weakest)}"
    )
    finding = [
        f"To bring {which} to {null}, a hidden confounder would have to explain {point:.1%} of what is "
        "left in both the outcome and the treatment. That share is the robustness value.",
        f"At {interval:.1%}, the {level} interval would reach {null}."
        if interval
        else f"The {level} interval includes {null} with no confounder at all.",
    ]
    tables, figures, flagged = [], [], bool(doubts)
    if len(entries) > 1:
        rows = [[label_text(label), *(f"{v:.1%}" for v in pair)] for label, pair in values.items()]
        tables.append(Table("Robustness values", [name, "Estimate", "Interval"], rows))
    if benchmarks is not None:
        table, enough = _benchmarks(fit, entries, benchmarks, alpha)
        tables.append(table)
        flagged, named = flagged or bool(enough), " or ".join(list(dict.fromkeys(enough))[:5])
        finding.append(
            f"One as strong as {named} could explain an estimate away."
            if enough
            else f"One as strong as any of the benchmarks could not bring an estimate to {null}."
        )
    with silenced():
        for label in sorted(entries, key=lambda label: label != weakest)[:MOST_PLOTS]:
            if values[label][0]:
                options = {"benchmarks": benchmarks, "label": label, "alpha": alpha}
                text = "The bound on the effect, for each strength of a hidden confounder"
                figures += blocks.figures(text, plot_sensitivity_contours, fit, **options)
    return Check(TITLE, " ".join([*finding, *map(str, doubts)]), MEANING, flagged, tables, figures)


def _benchmarks(
    fit: Any, entries: dict[Any, Sensitivity], benchmarks: pd.DataFrame, alpha: float
) -> tuple[Table, list[str]]:
    """What a confounder as strong as each benchmark allows, and those that allow no effect."""
    rows, enough = [], []
    for (label, analysis), stderr in zip(entries.items(), np.atleast_1d(fit.stderr_), strict=True):
        for name, shares in read_benchmarks(benchmarks, fit, label).iterrows():
            pair = shares["outcome_share"], shares["treatment_share"]
            found = analysis.at(*pair)
            ranges = [
                " to ".join(rounded_text(end, stderr) for end in ends)
                for ends in (found.bounds, found.conf_int(alpha))
            ]
            entry = "" if label is None else f" (for {label_text(label)})"
            rows.append([label_text(name) + entry, *(f"{each:.1%}" for each in pair), *ranges])
            if found.bounds[0] < analysis.null < found.bounds[1]:
                enough.append(label_text(name))
    header = ["As strong as", "Outcome share", "Treatment share", "Bounds"]
    header.append(f"{level_text(alpha)} interval")
    return Table("If a confounder like a known covariate were missing", header, rows), enough


def check_trends(fit: Any, alpha: float) -> Check | None:
    if not offers(fit, "trend test"):
        return None
    pvalue, level = fit.pretrend_pvalue_, level_text(alpha)
    if np.isnan(pvalue):
        finding = "The trends before treatment could not be tested with these periods and units."
    else:
        finding = (
            "The test that the cohorts and their controls moved alike before treatment gives "
            f"{blocks.tested(pvalue)}."
        )
    if offers(fit, "trend steps"):
        analysis = trend_sensitivity(fit)
        point, interval = analysis.robustness_value, analysis.interval_robustness_value(alpha)
        if np.isfinite(point):
            finding += (
                " To bring the estimate to 0, the trends would have to part in each later period by "
                f"{point:.2g} times the largest step between them before treatment."
            )
        if 0 < interval < np.inf:
            finding += f" At {interval:.2g} times, the {level} interval would reach 0."
    return Check(
        "Earlier trends, and sensitivity to a departure from them",
        finding,
        "A small p-value shows that the groups were already drifting apart, which casts doubt on "
        "parallel trends. A large one is no proof of them: the test may lack power, and the "
        "assumption is about the periods after treatment. A multiple below 1 means that a drift no "
        "larger than one already seen could account for the result.",
        bool(pvalue < alpha),
    )
