"""Formulas and messages print on consoles that have no Greek."""

import io
import sys

import pytest

from skeif import Functional
from skeif.__main__ import main
from skeif.calculus import A, E, X, Y
from skeif.calculus.printing import Text, printable

SHIFTED = E(Y, given=(A, X)).at(A, A + 1)


@pytest.fixture(params=["cp1252", "ascii"])
def console(request):
    return io.TextIOWrapper(io.BytesIO(), encoding=request.param, write_through=True)


def test_expressions_and_errors_print(console, monkeypatch):
    assert "A←A + 1" in repr(SHIFTED)
    monkeypatch.setattr(sys, "stdout", console)
    with pytest.raises(ValueError, match="still a random variable") as error:
        SHIFTED.influence_function()
    print(SHIFTED, Functional(E(SHIFTED)), error.value, sep="\n")
    assert console.buffer.getvalue().count(b"A<-A + 1") == 3


def test_influence_functions_print(console, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console)
    print(E(SHIFTED).influence_function(), E(E(Y) >= Y).influence_function())
    printed = console.buffer.getvalue()
    assert printed.startswith(b"phi = ")
    assert all(word in printed for word in (b"psi = ", b"alpha[", b"delta("))


def test_every_symbol_has_a_spelling(console, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console)
    assert printable(" ".join(Text.forms.values())).isascii()


def test_the_demonstration_prints_on_any_console(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["skeif"])
    main()
    printed = capsys.readouterr().out
    assert "Quitting adds" in printed and printed.isascii()
