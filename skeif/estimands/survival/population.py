"""Whom a curve is about: everyone, one arm's rows or a subgroup, with those who never entered."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from skeif.crossfit import Predictions
from skeif.estimands.survival.entry import LateFollowUp
from skeif.estimands.survival.follow_up import FollowUp
from skeif.estimands.survival.hazards import Hazards
from skeif.utils.arrays import Array, pick


class Population:
    """How much each row counts in the population, and its weight in its own arm.

    With delayed entry, `entry_weights` is 1 / S(E), and `masses` its mean given X in each arm.
    `entry.py` derives both.
    """

    def __init__(self, hazards: Hazards, predicted: Predictions, times: Sequence[float]) -> None:
        self.hazards, self.predicted, sample, arms = (
            hazards,
            predicted,
            hazards.sample,
            hazards.arms,
        )
        self.inverses, extras = arms.weights(predicted)
        self.weighting = extras["weighting_"]
        self._counts = self._expected = arms.members
        if sample.entry is None:
            return
        (self.entry_weights, counts), ones = np.zeros((2, len(sample))), np.ones(len(sample))
        self.masses = np.zeros((len(sample.masks), len(sample)))
        for cell in sample.cells:
            arm = LateFollowUp(hazards, predicted, cell, ones, ones, timed=False)
            plain, corrected, mass = arm.stand_for(times)
            self.entry_weights += plain
            self.masses[cell.code] += cell.group * mass
            counts += cell.rows * corrected
        if sample.X is None:  # there are no covariates to reweight
            return
        self._counts = arms.members * counts
        if arms.population is None:
            mass = np.sum(arms.probabilities(predicted) * self.masses, axis=0)
        else:
            mass = self.masses[arms.population]
        self._expected = arms.members * mass
        self.inverses = [inverse * mass for inverse in self.inverses]

    def follow_ups(self, timed: bool) -> Iterator[FollowUp]:
        """One for each cell, in their order."""
        sample = self.hazards.sample
        kind = FollowUp if sample.entry is None else LateFollowUp
        for cell in sample.cells:
            share = cell.group * self._counts / sample.average(cell.group * self._counts)
            size = sample.average(cell.group * self._expected)
            inverse = self.inverses[cell.code] * cell.group / size
            yield kind(self.hazards, self.predicted, cell, inverse, share, timed)

    def table(self, censoring: Array) -> pd.DataFrame:
        """`weighting_`, given each row's 1 / G or, with delayed entry, its 1 / K."""
        sample = self.hazards.sample
        if sample.entry is None:
            return self.weighting.assign(censoring_weight=censoring)
        own = pick(list(self.masses), sample.arms.values)
        return self.weighting.assign(
            censoring_weight=censoring * own, entry_weight=self.entry_weights
        )
