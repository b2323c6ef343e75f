"""How a fit weighted its arms, and whether they overlap."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import Variable
from skeif.diagnostics.arguments import offers
from skeif.utils.arrays import Array, Mask, effective_size


@dataclass(frozen=True)
class Weighting:
    """A table of weights, read into arms and the rows of each that count at all."""

    fit: Any
    frame: pd.DataFrame
    arms: Variable

    @classmethod
    def of(cls, fit: Any, frame: pd.DataFrame, reference: Any) -> "Weighting":
        arm = frame["arm"].cat
        levels = tuple(arm.categories)
        code = 0 if reference is None else levels.index(reference)
        return cls(fit, frame, Variable(arm.categories.name, arm.codes.to_numpy(), levels, code))

    def __getitem__(self, column: str) -> Any:
        return self.frame[column].to_numpy()

    @property
    def masks(self) -> list[Mask]:
        return [mask & (self["sample_weight"] > 0) for mask in self.arms.masks]

    def chance_of(self, code: int) -> Array:
        """Every row's probability of one arm. With three arms or more, it is before calibration."""
        if len(self.arms.levels) == 2:
            return np.where(self.arms.masks[code], self["propensity"], 1 - self["propensity"])
        return self.predicted("propensity", code)

    def predicted(self, nuisance: str, code: int) -> Array:
        """Every row's prediction of a nuisance in one arm, averaged over any repeats."""
        predictions = self.fit.predictions_
        wanted = predictions.columns.get_level_values(-1) == f"{nuisance}[{self.arms.texts[code]}]"
        # Rows outside a subpopulation have no prediction, and no weight.
        return predictions.loc[:, wanted].fillna(0.0).to_numpy().mean(axis=1)


def arm_weighting(fit: Any, diagnostic: str) -> Weighting:
    if offers(fit, "period weights"):
        raise ValueError(
            f"{diagnostic} does not apply to this {type(fit).__name__}: its weights change from "
            "period to period. overlap shows them for each strategy and period."
        )
    if offers(fit, "policy weights"):
        raise ValueError(
            f"{diagnostic} does not apply to this {type(fit).__name__}: each policy has weights of "
            "its own. overlap shows them for each policy."
        )
    if not offers(fit, "arm weights"):
        raise ValueError(
            f"{diagnostic} does not apply to this {type(fit).__name__}: it does not weight "
            "the arms of a discrete treatment by their propensity. influential_rows shows, "
            "for any fit, whether a few rows carry the estimate."
        )
    # With an instrument the arms are its levels, and reference_ belongs to the treatment.
    instrumented = "instrument" in fit.description_.names
    return Weighting.of(fit, fit.weighting_, None if instrumented else fit.reference_)


def cohort_weightings(fit: Any) -> dict[Hashable, Weighting]:
    """Each cohort and its controls, as two arms. Empty for a fit with no cohorts."""
    if not offers(fit, "cohort weights"):
        return {}
    frame = fit.cohort_weighting_
    return {
        cohort: Weighting.of(fit, frame[rows], "controls")
        for code, cohort in enumerate(frame.index.levels[0].tolist())
        if (rows := frame.index.codes[0] == code).any()
    }


def overlap(fit: Any) -> pd.DataFrame:
    """Whether each arm holds enough rows like those that it must stand for.

    Parameters
    ----------
    fit : fitted estimand
        One that weights the arms of a discrete treatment, or of an instrument.

    Returns
    -------
    DataFrame
        A row per arm (in a difference in differences, per cohort and group), with the columns

        - `rows`: how many have a positive sampling weight;
        - `effective_size`: (Σw)² / Σw², the number of equally weighted rows that they are worth;
        - `min_propensity`, `max_propensity`: the range of their probability of this arm, unclipped;
        - `min_elsewhere`: the smallest probability of this arm among the other arms' rows. Near zero,
          it shows rows that have no counterpart here, however even the weights are;
        - `share_clipped`: the share of this arm's rows whose probability was raised to the floor (with
          repeats, in the first);
        - `max_weight_share`: the heaviest row's share of this arm's weight.

        For a time to an event, up to the last `at`, there are also

        - `share_censored`: the share of this arm's rows whose outcome was hidden by censoring;
        - `max_censoring_weight`: among the others, the largest inverse probability of not being
          censored;
        - `uncensored_effective_size`: what those others are worth, under both weights.

        For `StrategyMean`, a row per strategy and period. `followers` counts the units at risk that
        have followed the strategy through that period without dropping out, `min_propensity` is
        their smallest probability of that, and the other columns are about them.

        For `PolicyValue`, its `support_`: a row per policy.
    """
    if cohorts := cohort_weightings(fit):
        return pd.concat({name: _by_arm(each) for name, each in cohorts.items()}, names=["cohort"])
    if offers(fit, "period weights"):
        return _by_period(fit.followers_)
    if offers(fit, "policy weights"):
        return fit.support_.copy()
    return _by_arm(arm_weighting(fit, "overlap"))


def _by_period(followers: pd.DataFrame) -> pd.DataFrame:
    """A row for every strategy and period, also for those that no unit followed."""
    strategy, period = followers["strategy"].cat, followers["period"].cat
    cells = strategy.codes.to_numpy(int) * len(period.categories) + period.codes.to_numpy(int)
    levels = [strategy.categories, period.categories]
    index = pd.MultiIndex.from_product(levels, names=["strategy", "period"])
    rows = [{"followers": 0, "effective_size": 0.0} for _ in index]
    for cell, part in followers.groupby(cells):
        weights = part["weight"].to_numpy()
        rows[cell] = {
            "followers": len(part),
            "effective_size": effective_size(weights),
            "min_propensity": part["propensity"].min(),
            "share_clipped": part["clipped"].mean(),
            "max_weight_share": np.max(weights) / weights.sum(),
        }
    columns = ["followers", "effective_size", "min_propensity", "share_clipped", "max_weight_share"]
    return pd.DataFrame(rows, index, columns)


def _by_arm(weighting: Weighting) -> pd.DataFrame:
    masks, rows = weighting.masks, []
    counted = np.any(masks, axis=0)
    for code, mask in enumerate(masks):
        weights, chances = weighting["weight"][mask], weighting["propensity"][mask]
        rows.append(
            {
                "rows": len(weights),
                "effective_size": effective_size(weights) if weights.any() else 0.0,
                "min_propensity": chances.min(),
                "max_propensity": chances.max(),
                "min_elsewhere": weighting.chance_of(code)[counted & ~mask].min(),
                "share_clipped": weighting["clipped"][mask].mean(),
                "max_weight_share": weights.max() / weights.sum() if weights.any() else np.nan,
            }
        )
        if "censoring_weight" in weighting.frame:
            censoring = weighting["censoring_weight"][mask]
            rows[-1] |= {
                "share_censored": np.mean(censoring == 0),
                "max_censoring_weight": censoring.max(),
                "uncensored_effective_size": effective_size(weights * censoring),
            }
    arms = weighting.arms
    return pd.DataFrame(rows, index=pd.Index(arms.levels, name=arms.name, tupleize_cols=False))
