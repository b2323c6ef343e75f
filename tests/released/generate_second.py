"""Write `files/second/` with the released code, commit b042c7a. Never run it with later code.

git worktree add ../released b042c7a
cd ../released && PYTHONPATH=. python ../skeif/tests/released/generate_second.py
"""

import warnings
from pathlib import Path

from cases import TABLES, fitted_attributes, study
from generate_first import rounded, write
from names import parameters, public_paths
from second_cases import NAMED, SECOND

import skeif
from skeif import datasets
from skeif.exceptions import SkeifWarning

RELEASE = Path(skeif.__file__).parents[1]


def write_inputs():
    simulations = {
        "times": datasets.make_survival(200, random_state=0),
        "causes": datasets.make_survival(200, competing=True, random_state=0),
        "panel": datasets.make_staggered_adoption(150, random_state=0),
        "waves": datasets.make_staggered_adoption(200, n_periods=3, panel=False, random_state=0),
        "histories": datasets.make_time_varying_treatment(250, periods=2, random_state=0),
        "events": datasets.make_time_varying_treatment(
            250, periods=2, outcome="event", random_state=0
        ),
    }
    for name, data in simulations.items():
        table = data.X.iloc[:, :2].assign(y=data.y, **data.roles)
        table.round(4).to_csv(SECOND / f"{name}.csv", index=False)
    groups = study()[["age", "income", "treated", "y"]].assign(group=study()["village"] // 4)
    groups.to_csv(SECOND / "groups.csv", index=False)


if __name__ == "__main__":
    assert "censored" not in skeif.SurvivalEffect().get_params()
    warnings.simplefilter("ignore", SkeifWarning)
    SECOND.mkdir(exist_ok=True)
    write_inputs()
    write("second/signatures", {path: parameters(path) for path in public_paths(RELEASE)})
    fits = {name: case.fit(predictions=None) for name, case in (TABLES | NAMED).items()}
    for name, fit in fits.items():
        fit.predictions_.to_parquet(SECOND / f"{name}.parquet")
    write("second/attributes", {name: fitted_attributes(fit) for name, fit in fits.items()})
    write("second/results", {name: rounded(fit) for name, fit in fits.items()})
