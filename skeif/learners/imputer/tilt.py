"""One column's distribution given the others: its observed one, tilted towards each row.

    P(class k | w) ∝ exp(h_k + t_k' Θ w)

The classes are labels, or narrow bins of a number, and t_k are a few traits of each. With h left
free, this holds the logistic and the normal linear model. It is also exact for a covariate of any
shape that enters the outcome and the treatment's log odds by its traits (Chen's odds ratio model).
"""

from collections.abc import Iterator

import numpy as np

from skeif.learners.imputer.columns import group_means
from skeif.utils.arrays import Array, Positions
from skeif.utils.newton import NewtonStep, minimize

AT_ONCE = 4096  # rows
MOST_STEPS = 50
TOLERANCE = 0.5  # the length of the last step, in standard errors


class Tilt:
    """Fitted by weighted maximum likelihood. `penalties` has a ridge for each trait's slopes."""

    def __init__(
        self, features: Array, classes: Positions, traits: Array, weights: Array, penalties: Array
    ) -> None:
        self._features, self._classes, self._weights = features, classes, weights
        self._traits = group_means(traits, classes, weights)
        self._sizes = np.bincount(classes, weights)
        count, width = len(self._sizes), features.shape[1]
        self._ridge = np.concatenate([np.full(count, 1e-7), np.repeat(penalties, width)])
        moments = (self._traits[classes].T * weights) @ features
        self._found = np.concatenate([self._sizes, moments.ravel()])
        self._point = np.concatenate([np.log(self._sizes), np.zeros(moments.size)])
        minimize(self._step, self._point, MOST_STEPS, TOLERANCE)

    def draw(self, features: Array, rng: np.random.Generator) -> Positions:
        """For each row, the position of a row that was fitted on and has the class drawn."""
        drawn = []
        for _, chances, _ in self._chances(self._point, features):
            below = chances.cumsum(axis=1)[:, :-1]
            drawn.append((below < rng.random((len(chances), 1))).sum(axis=1))
        return members(self._classes, np.concatenate(drawn), self._weights, rng)

    def _chances(self, point: Array, features: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Some rows at a time: the probability of each class, and the log of what normed them."""
        levels, slopes = np.split(point, [len(self._sizes)])
        slopes = slopes.reshape(self._traits.shape[1], features.shape[1])
        for start in range(0, len(features), AT_ONCE):
            rows = slice(start, start + AT_ONCE)
            logits = self._traits @ (slopes @ features[rows].T) + levels[:, None]
            top = logits.max(axis=0)
            # The floor keeps out subnormal numbers, whose products are very slow.
            chances = np.exp(np.maximum(logits - top, -60))
            total = chances.sum(axis=0)
            yield rows, (chances / total).T, top + np.log(total)

    def _loss(self, point: Array) -> float:
        parts = self._chances(point, self._features)
        norming = sum(self._weights[rows] @ logs for rows, _, logs in parts)
        return float(norming - self._found @ point + self._ridge @ point**2 / 2)

    def _step(self, point: Array) -> NewtonStep:
        traits, count, width = self._traits, len(self._sizes), self._features.shape[1]
        blocks = [slice(count + d * width, count + (d + 1) * width) for d in range(traits.shape[1])]
        gradient, hessian = self._ridge * point - self._found, np.diag(self._ridge)
        for rows, chances, _ in self._chances(point, self._features):
            features, weights = self._features[rows], self._weights[rows, None]
            weighted, means = chances * weights, chances @ traits
            sizes = weighted.sum(axis=0)
            gradient[:count] += sizes
            hessian[:count, :count] += np.diag(sizes) - weighted.T @ chances
            for d, block in enumerate(blocks):
                centred = weighted * (traits[:, d] - means[:, [d]])
                gradient[block] += (weights[:, 0] * means[:, d]) @ features
                hessian[:count, block] += centred.T @ features
                for e in range(d, len(blocks)):
                    hessian[block, blocks[e]] += (features.T * (centred @ traits[:, e])) @ features
        change = -np.linalg.solve(np.triu(hessian) + np.triu(hessian, 1).T, gradient)
        gain = max(-float(gradient @ change), 0.0)
        return NewtonStep(change, np.sqrt(gain), lambda by: self._loss(point + by * change), gain)


def members(
    classes: Positions, wanted: Positions, weights: Array, rng: np.random.Generator
) -> Positions:
    """For each wanted class, the position of one of its rows, drawn in proportion to the weights."""
    order, counts = np.argsort(classes, kind="stable"), np.bincount(classes)
    sizes, last = np.bincount(classes, weights), counts.cumsum() - 1
    points = sizes.cumsum()[wanted] - sizes[wanted] * rng.random(len(wanted))
    found = np.searchsorted(weights[order].cumsum(), points)
    return order[np.clip(found, (last - counts + 1)[wanted], last[wanted])]
