"""The warning about gaps in covariates: when it fires, and what it says of real tables.

python -m benchmarks.gaps
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from benchmarks.clean_tables import load
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect, PartiallyLinearEffect
from skeif.learners import LeastSquares, Logistic

ROWS, SEEDS = 2000, range(1000, 1200)  # the threshold was set on other draws
# The covariate's pull on the treatment and on the outcome, and its share of gaps.
DESIGNS = {
    "A confounder, 1% missing": (1, 1, 0.01),
    "A confounder, 5% missing": (1, 1, 0.05),
    "A confounder, 10% missing": (1, 1, 0.1),
    "A confounder, 30% missing": (1, 1, 0.3),
    "A weak confounder, 30% missing": (0.3, 0.3, 0.3),
    "It moves the outcome only, 50% missing": (0, 2, 0.5),
    "It moves the treatment only, 50% missing": (1, 0, 0.5),
}
# The source, the outcome, the treatment and the covariates, of which some have gaps.
STUDIES = """
causaldata/nhefs_complete wt82_71 qsmk sex age education smokeintensity wt71 income cholesterol price71
causaldata/close_college lwage educ exper black south married smsa
causaldata/thornton_hiv got any distvct age hiv2004
wooldridge/bwght bwght cigs faminc cigprice fatheduc motheduc parity male white
wooldridge/wage2 lwage educ IQ exper tenure age married black south urban sibs brthord meduc feduc
wooldridge/card lwage educ exper black south smsa fatheduc motheduc KWW IQ married
survival/pbc bili edema age sex albumin chol copper trig platelet protime
survival/cancer wt.loss sex age ph.ecog ph.karno pat.karno meal.cal
survival/flchain death sex age kappa lambda creatinine
carData/SLID wages sex education age language
carData/Chile statusquo sex region population age education income
MASS/Pima.tr2 glu type npreg bp skin bmi ped age
"""


def gap_warning(fit: object) -> str:
    return next((str(each) for each in fit.warnings_ if "The gaps in" in str(each)), "")


def draw(seed: int, on_treatment: float, on_outcome: float, share: float) -> tuple[bool, bool]:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, 3))
    a = rng.binomial(1, expit(X @ [on_treatment, 0.3, 0]))
    y = X @ [on_outcome, 1, 1] + rng.normal(size=ROWS)
    X[rng.random(ROWS) < share, 0] = np.nan
    learners = (
        make_pipeline(SimpleImputer(add_indicator=True), e) for e in (LeastSquares(), Logistic())
    )
    fit = AverageTreatmentEffect(*learners, cv=2, random_state=seed).fit(X, y, a)
    return fit.pvalue_ > 0.05, bool(gap_warning(fit))


def main() -> None:
    warnings.simplefilter("ignore")
    shares = {
        name: 100 * np.mean([draw(seed, *design) for seed in SEEDS], axis=0)
        for name, design in DESIGNS.items()
    }
    table = pd.DataFrame(shares, index=["Covers, %", "Warns, %"]).T.round(1)
    print(markdown(table.reset_index(names="The covariate")))
    for source, y, treatment, *covariates in map(str.split, STUDIES.strip().splitlines()):
        table = load(source, None)[[y, treatment, *covariates]].dropna(subset=[y, treatment])
        fit = PartiallyLinearEffect(cv=2, random_state=0).fit(table, y, treatment)
        print(source, "|", fit.description_.facts.get("gaps"), "|", gap_warning(fit))


if __name__ == "__main__":
    main()
