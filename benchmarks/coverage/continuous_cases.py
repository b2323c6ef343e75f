"""The average density, and the estimands of a continuous treatment."""

import numpy as np

import skeif
from benchmarks.coverage.basic_cases import at_labels, named
from benchmarks.coverage.cases import Case, Target
from skeif import datasets


def bell(treatment, X):
    return np.exp(-(treatment**2) / 2) * (1 + X["x2"])


CASES = [
    Case(
        "density",
        datasets.make_density,
        [Target("AverageDensity", skeif.AverageDensity(), named("average_density"))],
    ),
    Case(
        "derivative",
        datasets.make_continuous_treatment,
        [
            Target("AverageDerivative", skeif.AverageDerivative(), named("average_derivative")),
            Target(
                "AverageDerivative, weighted",
                skeif.AverageDerivative(weight=bell),
                lambda truth, fit: truth["weighted_derivative"](bell),
            ),
        ],
    ),
    Case(
        "shift",
        datasets.make_continuous_treatment,
        [Target("ShiftEffect", skeif.ShiftEffect(shift=[-0.5, 0.5, 1]), at_labels("shift_effect"))],
    ),
    Case(
        "dose response",
        datasets.make_continuous_treatment,
        [
            Target(
                "DoseResponseCurve",
                skeif.DoseResponseCurve(grid=[-1.5, -0.75, 0, 0.75, 1.5]),
                at_labels("dose_response"),
            )
        ],
    ),
]
