"""Labels that spell numbers, as `pd.read_stata` gives for a measurement with one value label."""

import numpy as np
import pandas as pd

FEW_LEVELS = 10
# An indicator learns a level well from this many rows.
AMPLE_ROWS = 20


def spelled(labels: np.ndarray) -> np.ndarray:
    """The number that each label spells, and NaN for a word."""
    codes, levels = pd.factorize(labels)
    return np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)[codes]


def are_numerals(labels: np.ndarray, most_levels: int) -> bool:
    """Whether the labels are nearly all numbers, and too many to be learned one by one."""
    codes, levels = pd.factorize(labels)
    sizes = np.bincount(codes)
    is_thin = len(levels) > most_levels or sizes[sizes < AMPLE_ROWS].sum() > 0.05 * len(labels)
    if len(levels) <= FEW_LEVELS or not is_thin:
        return False
    numerals = levels[np.isfinite(spelled(levels))]
    # No one writes a measurement as 02139.
    padded = any(text[0] == "0" and text[1:2].isdigit() for text in numerals)
    return len(numerals) >= 0.8 * len(levels) and not padded


def levels_beside_number(labels: np.ndarray, levels: pd.Index, targets: np.ndarray) -> pd.Index:
    """The levels that keep an indicator: all if they are codes, else words and common values."""
    if _differ_from_neighbours(spelled(labels), targets):
        return levels
    sizes = np.bincount(levels.get_indexer(labels) + 1, minlength=len(levels) + 1)[1:]
    return levels[np.isnan(spelled(levels.to_numpy())) | (sizes >= AMPLE_ROWS)]


def _differ_from_neighbours(numbers: np.ndarray, targets: np.ndarray) -> bool:
    """Whether the target jumps from one value to the next, as between postcodes, beyond its noise."""
    known = np.isfinite(numbers)
    _, codes, sizes = np.unique(numbers[known], return_inverse=True, return_counts=True)
    freedom = len(codes) - len(sizes)
    if freedom < FEW_LEVELS:
        return False
    limit = 1 + 3 * np.sqrt(3 / len(sizes) + 2 / freedom)
    for target in targets[known].T:
        means = np.bincount(codes, target) / sizes
        noise = ((target - means[codes]) ** 2).sum() / freedom
        if np.mean(np.diff(means) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1])) > limit * noise:
            return True
    return False
