"""A demonstration: the effect of quitting smoking on weight. Run it with `python -m skeif`."""

import argparse
from pathlib import Path

import pandas as pd

from skeif import AverageTreatmentEffect, ConditionalMean, diagnostics, report
from skeif.datasets import load_nhefs
from skeif.inference import Estimate

METHODS = {"one_step": "one-step", "estimating_equation": "estimating equation", "tmle": "TMLE"}


def _line(name: str, result: Estimate) -> str:
    lower, upper = result.conf_int()
    return f"{name:<22}{result.value:>8.2f}{result.stderr:>9.2f}   {lower:.2f} to {upper:.2f}"


def _write_report(effect: AverageTreatmentEffect, data: pd.DataFrame, path: Path) -> None:
    sets = {"age and years of smoking": ["age", "smokeyrs"], "weight in 1971": "wt71"}
    benchmarks = diagnostics.benchmark(effect, data, columns=sets)
    title = "Does quitting smoking (qsmk) change weight (wt82_71, in kg)?"
    report(effect, data, benchmarks=benchmarks, title=title).save(path)
    print(f"\nWrote {path}. Open it in a browser.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m skeif", description=__doc__)
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write an HTML report")
    path = parser.parse_args().report
    if path and (path.is_dir() or not path.parent.is_dir() or path.suffix not in (".html", ".htm")):
        parser.error(
            f"--report needs a file in a folder that exists, such as report.html; got {path}"
        )
    everyone = load_nhefs()
    data = everyone.dropna(subset="wt82_71")
    print("Does quitting smoking change weight? NHEFS, 1971 to 1982.")
    print(
        f"{len(data):,} smokers, of whom {data['qsmk'].sum()} quit "
        f"({len(everyone) - len(data)} with no second weighing are left out).\n"
    )
    raw = ConditionalMean().fit(data, "wt82_71", treatment="qsmk").result_
    effect = AverageTreatmentEffect(random_state=0).fit(data, "wt82_71", treatment="qsmk")
    print(f"{'weight gain, kg':<22}{'estimate':>8}{'stderr':>9}   95% interval")
    print(_line("raw difference", raw[1] - raw[0]))
    print(f"{'plug-in':<22}{effect.plug_in_:>8.2f}{'-':>9}   has no valid interval")
    for method, name in METHODS.items():
        refit = AverageTreatmentEffect(method=method, random_state=0)
        refit.fit(data, "wt82_71", treatment="qsmk", predictions=effect.predictions_)
        print(_line(name, refit.result_))
    lower, upper = effect.conf_int()
    print(
        f"\nQuitting adds about {effect.estimate_:.1f} kg (95% interval {lower:.1f} to {upper:.1f}), "
        "if the nine covariates\nhold every common cause of quitting and weight gain. The raw "
        "difference ignores\nthem, the plug-in inherits the learners' bias, and the last three "
        "remove it."
    )
    if path:
        _write_report(effect, data, path)
    else:
        print("\nFor the checks and the methods as a web page, add: --report report.html")


if __name__ == "__main__":
    main()
