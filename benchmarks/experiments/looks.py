"""False positives when an experiment is read daily, and the power of the experiments that are planned.

    python -m benchmarks.experiments.looks

Looks: 500 users arrive on each of 28 days, and the treatment does nothing. A draw counts if any look
rejects at 5%. "Daily z test" is the estimate over its standard error, against 1.96. No sequential
critical value is below 2.7, so a look is fitted only if one of three plain z statistics passes 2.3.

Plans: a pilot with no effect gives `units_needed` for 80% power, and experiments of that size are then
drawn with the effect. Each block of draws has a pilot of its own.
"""

from pathlib import Path

import numpy as np

from benchmarks import store
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect
from skeif.diagnostics import units_needed
from skeif.exceptions import silenced
from skeif.learners import LeastSquares

RESULTS = Path(__file__).parent / "results"
BLOCKS, DRAWS = 5, 100
DAILY, DAYS, SCREEN = 500, 28, 2.3
METRICS = {
    "conversion, 2%": lambda rng, n: 1.0 * (rng.random(n) < 0.02),
    "revenue": lambda rng, n: (rng.random(n) < 0.05) * rng.lognormal(3, 1, n),
    "heavy revenue": lambda rng, n: (rng.random(n) < 0.05) * rng.lognormal(3, 2, n),
}
ADJUSTED = "revenue, adjusted"


def plain_statistics(y, arm, share, ends):
    """At each look: z for the difference, for the log of the ratio, and with a pooled variance."""
    means, variances = [], []
    for rows, chance in ((~arm, 1 - share), (arm, share)):
        count, total, squares = (np.cumsum(rows * y**power)[ends - 1] for power in (0, 1, 2))
        means.append(total / count)
        variances.append((squares - total**2 / count) / (ends * chance) ** 2)
    pooled = np.array([y[:n].var() for n in ends]) / (ends * share * (1 - share))
    with np.errstate(all="ignore"):
        relative = variances[0] / means[0] ** 2 + variances[1] / means[1] ** 2
        gap, logged = means[1] - means[0], np.log(means[1] / means[0])
        found = [gap / np.sqrt(sum(variances)), logged / np.sqrt(relative), gap / np.sqrt(pooled)]
    return np.abs(np.nan_to_num(found))


def watch(rng, metric, share):
    ends, size = DAILY * np.arange(1, DAYS + 1), DAILY * DAYS
    arm, before = rng.random(size) < share, rng.exponential(5, size) * (metric == ADJUSTED)
    noise = METRICS[metric.removesuffix(", adjusted")](rng, size)
    statistics = plain_statistics(noise, arm, share, ends)
    found = dict.fromkeys(["difference", "lift", "less", "greater"], False)
    for n in ends[statistics.max(axis=0) > SCREEN]:
        fit = AverageTreatmentEffect(LeastSquares(), cv=5 if before.any() else 1, random_state=0)
        X = before[:n, None] if before.any() else None
        fit.fit(X, (noise + before)[:n], arm[:n], propensity=share)
        result = fit.result_.sequential(size)
        found["difference"] |= result.pvalue() < 0.05
        for side in ("less", "greater"):
            found[side] |= result.pvalue(alternative=side) < 0.05
        if fit.means_.value.min() > 0:
            ratio = (fit.means_[True] / fit.means_[False]).against(1, log_scale=True)
            found["lift"] |= (ratio - 1).sequential(size).pvalue() < 0.05
    return {"daily z test": statistics[0].max() > 1.96, **found}


def looks(metric, treated, block):
    rng = np.random.default_rng([block, treated, *metric.encode()])
    draws = [watch(rng, metric, treated / 100) for _ in range(DRAWS)]
    return {name: float(np.mean([each[name] for each in draws])) for name in draws[0]}


def adjusted(rng, n, effect):
    arm, before = rng.random(n) < 0.5, rng.normal(size=(n, 1))
    y = before[:, 0] + effect * arm + rng.normal(size=n)
    return AverageTreatmentEffect(LeastSquares(), random_state=0).fit(
        before, y, arm, propensity=0.5
    )


def clustered(rng, n, effect):
    arm, cluster = rng.permutation(n) % 2, np.repeat(np.arange(n), rng.integers(5, 16, n))
    y = (effect * arm + rng.normal(0, 0.5, n))[cluster] + rng.normal(size=len(cluster))
    return AverageTreatmentEffect(cv=1).fit(None, y, arm[cluster], clusters=cluster, propensity=0.5)


def conversion(rng, n, effect):
    arm = rng.random(n) < 0.5
    y = rng.random(n) < 0.05 + effect * arm
    return AverageTreatmentEffect(cv=1).fit(None, y, arm, propensity=0.5)


def revenue(rng, n, effect):
    arm = rng.random(n) < 0.5
    y = (rng.random(n) < 0.2) * rng.lognormal(3, 1, n) * np.where(arm, effect, 1)
    return AverageTreatmentEffect(contrast="ratio", cv=1).fit(None, y, arm, propensity=0.5)


# The experiment, the pilot's size and its effect, and the effect to find.
PLANS = {
    "normal, with a covariate": (adjusted, 10_000, 0, 0.2),
    "clusters of 5 to 15 rows": (clustered, 1000, 0, 0.5),
    "conversion, from 5% to 6%": (conversion, 50_000, 0, 0.01),
    "revenue, a ratio of 1.25": (revenue, 50_000, 1, 1.25),
}


def plans(plan, block):
    rng, (experiment, size, null, effect) = (
        np.random.default_rng([block, *plan.encode()]),
        PLANS[plan],
    )
    n = units_needed(experiment(rng, size, null), effect)
    pvalues = np.array([experiment(rng, n, effect).pvalue_ for _ in range(DRAWS)])
    return {"units": n, "power": float(np.mean(pvalues < 0.05))}


def main():
    cases = [{"metric": m, "treated": t} for m in (*METRICS, ADJUSTED) for t in (50, 10)]
    studies = {looks: cases, plans: [{"plan": plan} for plan in PLANS]}
    for study, listed in studies.items():
        tasks = [{**case, "block": block} for block in range(BLOCKS) for case in listed]
        with silenced():
            found = store.run_missing(RESULTS / f"{study.__name__}.csv", tasks, study)
        means = found.drop(columns="block").groupby(list(listed[0]), sort=False).mean()
        print(markdown(means.reset_index()))


if __name__ == "__main__":
    main()
