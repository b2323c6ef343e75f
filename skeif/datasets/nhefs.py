"""The NHEFS extract that ships with the package."""

from importlib.resources import files

import pandas as pd


def load_nhefs() -> pd.DataFrame:
    """Load 1,629 American smokers, examined in 1971 to 1975 and again in 1982.

    The data are from the NHANES I Epidemiologic Follow-up Study of the US National Center for
    Health Statistics, as extracted by Hernán and Robins for *Causal Inference: What If*, and taken
    from the `causaldata` package. The credit and licence are in `nhefs.LICENSE`, beside the data.

    Returns
    -------
    DataFrame of shape (1629, 11)
        The outcome `wt82_71` is the weight gained in kg, and is missing in 63 rows. The treatment
        `qsmk` is 1 for those who quit smoking between the visits. The covariates, all from the
        first visit, are `sex` (1 is female), `race` (1 is not white), `age`, `education` (1 to 5),
        `smokeintensity` (cigarettes a day), `smokeyrs`, `exercise` and `active` (0 is most, 2 is
        least), and `wt71` (kg).
    """
    with files("skeif.datasets").joinpath("nhefs.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
