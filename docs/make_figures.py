"""Redraw the manual's figures by running its pages: python docs/make_figures.py --data FOLDER

An image line that follows a python block, ![...](figures/name.png), receives the figure that the
block drew. What the blocks print is shown too, to check the pages' prose against.
"""

import argparse
import contextlib
import io
import re
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot
from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = [
    "diagnostics.md",
    "nhefs.md",
    "401k.md",
    "ab-test.md",
    "survival.md",
    "difference-in-differences.md",
]
DATA_FILES = {"401k.md": "sipp1991_401k.csv.gz", "ab-test.md": "hillstrom.csv.gz"}
BLOCK = re.compile(r"^```python\n(.*?)^```\s*(?:!\[[^]]*\]\((figures/[^)]+)\))?", re.M | re.S)


def save(path: Path) -> None:
    """The current figure, in a palette of few colours to keep the file small."""
    buffer = io.BytesIO()
    pyplot.savefig(buffer, format="png", dpi=100)
    image = Image.open(buffer).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def run(page: str) -> None:
    namespace: dict[str, object] = {}
    for code, figure in BLOCK.findall((DOCS / page).read_text(encoding="utf-8")):
        exec(compile(code, page, "exec"), namespace)
        if figure:
            save(DOCS / figure)
        pyplot.close("all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", default=PAGES, help="by default, %(default)s")
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of the data files")
    options = parser.parse_args()
    for page, name in DATA_FILES.items():
        if page in options.pages and not (options.data / name).exists():
            parser.error(f"{name} is not in {options.data}. docs/{page} says where to get it.")
    matplotlib.use("Agg")
    pd.set_option("display.width", 140, "display.max_columns", 20)
    with contextlib.chdir(options.data):
        for page in options.pages:
            print(f"\n== {page}")
            run(page)


if __name__ == "__main__":
    main()
