"""Boosted trees, stopped on held-out clusters."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from skeif.learners.default.response import Response

ROWS_FOR_THREADS = 50_000


class Bins:
    """Quantile codes of some columns: a byte for each value, and the same for any container."""

    def __init__(self, sample: np.ndarray, columns: np.ndarray) -> None:
        self.columns = columns
        self.count = int(np.clip(len(sample) // 25, 16, 128))
        ordered = np.sort(sample[:, columns], axis=0)
        positions = np.arange(1, self.count) * len(sample) // self.count
        self.edges = [np.unique(edges) for edges in ordered[np.append(0, positions[1:])].T]

    def __call__(self, X: np.ndarray) -> np.ndarray:
        codes = np.empty((len(X), len(self.columns)), dtype=np.uint8)
        for position, (column, edges) in enumerate(zip(self.columns, self.edges, strict=True)):
            codes[:, position] = np.searchsorted(edges, X[:, column])
        return codes


@dataclass
class Trees:
    """Boosters that are averaged: one for each inner fold, grown in step, or one for all rows.

    A leaf needs the curvature of five average rows, and at least `least_curvature`.
    """

    max_depth: int
    learning_rate: float
    max_rounds: int
    least_curvature: float = 0.0
    boosters: list[Any] = field(default_factory=list, init=False)

    def fit(self, codes: np.ndarray, response: Response, start: np.ndarray) -> None:
        """Boost from the margins `start` on all rows, for all of the rounds."""
        table, (booster,) = self._begin(codes, response, start, 1)
        table.set_weight(response.weight)
        for number in range(self.max_rounds):
            booster.update(table, number)
        self.boosters = [booster[: self.max_rounds]]

    def fit_held_out(
        self, codes: np.ndarray, response: Response, start: np.ndarray, fold: np.ndarray
    ) -> np.ndarray:
        """Boost from the margins `start`, and return them as improved without each row's fold.

        Rows in fold -1 are always trained on, and their margins are returned unchanged.
        """
        tests = [fold == k for k in range(fold.max() + 1)]
        # Held-out rows have weight zero, so that each booster keeps their margins up to date.
        weights = [(response.weight * ~test).astype(np.float32) for test in tests]
        table, self.boosters = self._begin(codes, response, start, len(tests))
        scored = response.take(np.flatnonzero(fold >= 0))
        best, best_loss, best_rounds, rounds = start, scored.loss(start[fold >= 0]).sum(), 0, 0
        while rounds < min(self.max_rounds, 1.3 * best_rounds + 3):
            stride = range(rounds, min(rounds + 3 + rounds // 5, self.max_rounds))
            margin = start.copy()
            for booster, weight, test in zip(self.boosters, weights, tests, strict=True):
                table.set_weight(weight)
                for number in stride:
                    booster.update(table, number)
                margin[test] = booster.predict(table, output_margin=True)[test]
            rounds, loss = stride.stop, scored.loss(margin[fold >= 0]).sum()
            if loss < best_loss * (1 - 1e-4):
                best, best_loss, best_rounds = margin, loss, rounds
        # The rounds past the best are kept: bias from stopping early would pass to the estimate,
        # while their noise is averaged over the folds. Copies let go of the training table.
        self.boosters = [booster[:rounds] for booster in self.boosters] if best_rounds else []
        return best

    def margin(self, codes: np.ndarray) -> np.ndarray:
        parts = [booster.inplace_predict(codes, predict_type="margin") for booster in self.boosters]
        return np.mean(parts, axis=0, dtype=float) if parts else np.zeros(len(codes))

    def _begin(
        self, codes: np.ndarray, response: Response, start: np.ndarray, count: int
    ) -> tuple[Any, list[Any]]:
        """XGBoost's table of the rows, and some boosters that have no trees yet."""
        import xgboost

        threads = {"nthread": 1} if len(codes) < ROWS_FOR_THREADS else {}
        n_codes = int(codes.max()) + 1
        curvature = response.slopes(start)[1].mean()
        options = {
            "objective": "binary:logistic" if response.binary else "reg:squarederror",
            "base_score": 0.5 if response.binary else 0.0,
            "max_depth": self.max_depth,
            "eta": self.learning_rate,
            "min_child_weight": max(5 * curvature, self.least_curvature),
            "lambda": 5.0,
            "max_bin": n_codes + 1,
            **threads,
        }
        bins = {"ref": _every_code(n_codes, codes.shape[1]), "max_bin": n_codes + 1}
        table = xgboost.QuantileDMatrix(codes, response.y, base_margin=start, **bins, **threads)
        return table, [xgboost.Booster(options, [table]) for _ in range(count)]


@lru_cache(maxsize=32)
def _every_code(n_codes: int, width: int) -> Any:
    """A table with a bin for each code. It saves XGBoost's search for quantiles, which is slow."""
    import xgboost

    codes = np.arange(n_codes, dtype=np.uint8)[:, None].repeat(width, axis=1)
    return xgboost.QuantileDMatrix(codes, max_bin=n_codes + 1, nthread=1)
