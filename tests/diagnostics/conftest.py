import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skeif import AverageTreatmentEffect
from skeif.learners import LeastSquares, Logistic


@pytest.fixture(scope="session")
def study():
    """Covariates u and v, a binary treatment a, three arms, and weights, under a text index."""
    rng, n = np.random.default_rng(0), 600
    u, v = rng.normal(size=(2, n))
    a = (rng.random(n) < expit(0.7 * u - 0.3)).astype(int)
    arm = np.argmax(np.column_stack([0 * u, 0.5 * u, 0.5 * v]) + rng.gumbel(size=(n, 3)), axis=1)
    y = a + u + 0.5 * v + 0.6 * (arm == 1) - 0.6 * (arm == 2) + rng.normal(size=n)
    columns = {"u": u, "v": v, "a": a, "arm": arm, "y": y, "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(columns, index=[f"row{i}" for i in range(n)])


@pytest.fixture(scope="session")
def effect():
    """Makes an average effect with quick learners."""
    return lambda **options: AverageTreatmentEffect(
        LeastSquares(), Logistic(), random_state=0, **options
    )


@pytest.fixture(scope="session")
def fit(study, effect):
    return effect().fit(study[["u", "v", "a", "y"]], "y", "a")


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
