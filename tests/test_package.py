import ast
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import skeif


def test_type_checkers_and_the_interpreter_see_the_same_names():
    tree = ast.parse(Path(skeif.__file__).read_text("utf-8"))
    (block,) = [node for node in tree.body if isinstance(node, ast.If)]
    typed = {alias.name: node.module for node in block.body for alias in node.names}
    assert set(typed) == set(skeif.__all__) <= set(dir(skeif))
    for name, module in typed.items():
        assert getattr(skeif, name) is getattr(import_module(module), name)
    with pytest.raises(AttributeError, match="AverageEffect"):
        skeif.AverageEffect  # noqa: B018


def test_heavy_and_optional_libraries_load_only_on_use():
    code = "import sys; from skeif import *; print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(skeif.__file__).parents[1], text=True
    )
    assert "skeif.diagnostics" in loaded.split()
    assert not {"xgboost", "matplotlib", "distributed", "tqdm"} & set(loaded.split())
