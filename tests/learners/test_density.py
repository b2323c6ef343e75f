import numpy as np
import pytest
from scipy import stats

from skeif.datasets import make_density
from skeif.learners import KernelDensity

LAWS = {
    "normal": stats.norm(),
    "skewed": stats.lognorm(1),
    "heavy": stats.cauchy(),
    "one edge": stats.expon(),
    "two edges": stats.uniform(),
}


def fitted(values, **options):
    model = KernelDensity().fit(values[:, None], **options)
    return lambda points: np.exp(model.score_samples(np.reshape(points, (-1, 1))))


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_is_close_to_the_true_density_and_closer_with_more_rows(law):
    points = law.ppf(np.linspace(0.005, 0.995, 500))
    truth = law.pdf(points)
    errors = [
        np.mean((fitted(law.rvs(n, random_state=0))(points) - truth) ** 2) / np.mean(truth**2)
        for n in (1000, 100_000)
    ]
    assert errors[0] < 0.02
    assert errors[1] < 0.001


def test_finds_both_modes():
    data = make_density(5000, random_state=0)
    points = np.array([-1.0, 0.4, 1.5])
    np.testing.assert_allclose(fitted(data.y)(points), data.truth["density"](points), atol=0.025)


def test_integrates_to_one_and_is_never_zero():
    values = stats.expon().rvs(500, random_state=0)
    points = np.linspace(-30, 40, 200_001)
    assert fitted(values)(points).sum() * (points[1] - points[0]) == pytest.approx(1, abs=1e-3)
    assert np.isfinite(KernelDensity().fit(values[:, None]).score_samples([[-1e200]])).all()


@pytest.mark.parametrize("unit", [1e-6, -250.0])
def test_follows_units_and_ignores_the_order_of_rows(unit):
    values = stats.gamma(3).rvs(400, random_state=0)
    moved = fitted(unit * (values[::-1] + 7))(unit * (values + 7))
    np.testing.assert_allclose(moved * abs(unit), fitted(values)(values), rtol=1e-6)


def test_weights_tilt_the_density():
    values = np.random.default_rng(0).standard_normal(20_000)
    points = np.linspace(-1, 2, 7)
    tilted = fitted(values, sample_weight=np.exp(values / 2))
    np.testing.assert_allclose(tilted(points), stats.norm(0.5).pdf(points), atol=0.015)


def test_near_copies_in_one_group_do_not_narrow_the_kernel():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(200)
    copies = (np.repeat(values, 8) + 1e-3 * rng.standard_normal(1600))[:, None]
    alone = KernelDensity().fit(values[:, None]).bandwidth_
    assert KernelDensity().fit(copies).bandwidth_ < alone / 5
    assert KernelDensity().fit(copies, groups=np.arange(1600) // 8).bandwidth_ > alone / 2


def test_rounding_is_smoothed_over():
    values = np.round(np.random.default_rng(0).normal(0, 10, 50_000))
    np.testing.assert_allclose(fitted(values)([0, 0.5]), stats.norm(0, 10).pdf(0), rtol=0.05)


def test_refusals():
    with pytest.raises(ValueError, match="one column"):
        KernelDensity().fit(np.eye(3))
    with pytest.raises(ValueError, match="two distinct"):
        KernelDensity().fit(np.ones((5, 1)))
    with pytest.raises(ValueError, match="not negative"):
        KernelDensity().fit([[0.0], [1.0]], sample_weight=[1, -1])
