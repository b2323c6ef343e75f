"""Run the manual's pages, and write in what they print and draw: python docs/run_pages.py

What a python block prints, with skeif's warnings, goes into a text block after it. An image line
that follows, ![...](figures/name.png), receives the figure that the block drew.
"""

import argparse
import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import pyplot
from PIL import Image
from sklearn import config_context

from skeif.exceptions import SkeifWarning

DOCS = Path(__file__).resolve().parent
WIDTH = 100
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n.*?^```\n)?"
    r"(?P<image>\n!\[[^]]*\]\((?P<figure>figures/[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


def save(path: Path) -> None:
    """The current figure, in a palette of few colours to keep the file small."""
    buffer = io.BytesIO()
    pyplot.savefig(buffer, format="png", dpi=100)
    image = Image.open(buffer).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def show(message: Any, category: type, *_: Any) -> None:
    if issubclass(category, SkeifWarning):
        print(textwrap.fill(f"{category.__name__}: {message}", WIDTH))


def with_output(namespace: dict[str, Any], block: re.Match[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("always", SkeifWarning)
        warnings.showwarning = show
        exec(block["code"], namespace)
    if block["figure"] and pyplot.get_fignums():
        save(DOCS / block["figure"])
    pyplot.close("all")
    lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
    output = f"\n```text\n{lines}```\n" if lines else ""
    return f"```python\n{block['code']}```\n{output}{block['image'] or ''}"


def run(page: Path, data: Path | None) -> None:
    """Rewrite one page. It runs in a scratch folder that has links to the data files."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), config_context():
        for file in data.iterdir() if data else ():
            Path(file.name).symlink_to(file)
        text = BLOCK.sub(partial(with_output, {"__name__": "__main__"}), page.read_text("utf-8"))
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help="names such as nhefs.md; by default, all")
    parser.add_argument("--data", type=Path, help="the folder of the files that pages download")
    options = parser.parse_args()
    matplotlib.use("Agg")
    pd.set_option("display.width", WIDTH, "display.max_columns", 20)
    for page in [DOCS / name for name in options.pages] or sorted(DOCS.glob("*.md")):
        try:
            run(page, options.data and options.data.resolve())
        except FileNotFoundError as error:
            parser.error(f"{page.name} needs {error.filename}. Give its folder as --data.")


if __name__ == "__main__":
    main()
