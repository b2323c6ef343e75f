"""Write a node as text or as LaTeX."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.nodes import ONE, Node, Variable
from skeif.data.variables import level_text

# How tightly a piece of writing binds.
SUM, PRODUCT, POWER, ATOM = range(4)
LONGEST = 4000  # a node used twice at each of many depths would take for ever to write out
LETTERS = {"treatment": "A", "outcome": "Y"}
SPELLINGS = str.maketrans(
    {"φ": "phi", "ψ": "psi", "α": "alpha", "δ": "delta", "∂": "d ", "←": "<-"}
)


class Piece(NamedTuple):
    text: str
    binds: int = ATOM


@dataclass
class Text:
    """Writes nodes as plain text.

    `labels` holds the words for the codes of a variable, and `symbols` nodes with a name.
    """

    labels: Mapping[Variable, Mapping[float, Any]] = field(default_factory=dict)
    symbols: Mapping[Node, str] = field(default_factory=dict)
    _written: dict[Node, Piece] = field(default_factory=dict)

    forms: ClassVar[Mapping[Any, str]] = {
        "brackets": "({})",
        "times": " * ",
        "power": "{}^{}",
        "call": "{}({})",
        "indicator": "1{{{}}}",
        "mean": "E[{}]",
        "chance": "P({})",
        "given": "{} | {}",
        "moved": "{}←{}",
        "slope": "∂{}/∂{}",
        "smoothed": "smoothed({}, {})",
        "density": "f_{}({})",
        "covariate": "X[{}]",
        "without": "X without {}",
        "spike": "δ({})",
        "near": "(δ({0}) / E[δ({0})])",
        "riesz": "α[{}]",
        np.equal: "=",
        np.less: " < ",
        np.less_equal: " <= ",
        np.greater: " > ",
        np.greater_equal: " >= ",
    }

    def __call__(self, node: Node, binds: int = SUM) -> str:
        """The node, in brackets unless it binds at least as tightly as asked."""
        for each in nodes.walk(node, below=lambda n: () if n in self._written else n.children):
            if each not in self._written:
                piece = Piece(self.symbols[each]) if each in self.symbols else self._piece(each)
                if len(piece.text) > LONGEST:
                    piece = Piece(self.word(f"<long expression {each.digest[:12]}>"))
                self._written[each] = piece
        piece = self._written[node]
        return piece.text if piece.binds >= binds else self.form("brackets", piece.text)

    def form(self, name: str, *parts: str) -> str:
        return self.forms[name].format(*parts)

    def word(self, word: Any) -> str:
        return str(word)

    def fraction(self, above: list[Node], below: list[Node], scale: float) -> str:
        """Indicators lead, over what they are divided by, as inverse weights are written."""
        count = sum(isinstance(each, nodes.Indicator) for each in above) if below else 0
        first, last = above[: count or len(above)], above[count or len(above) :]
        written = self._factors(first, scale)
        if below:
            written = self._over(written, below)
        return self.forms["times"].join([written, *(self(each, POWER) for each in last)])

    def _over(self, above: str, below: list[Node]) -> str:
        under = self._factors(below)
        return f"{above} / {self.form('brackets', under) if len(below) > 1 else under}"

    def _factors(self, factors: list[Node], scale: float = 1.0) -> str:
        number = [level_text(scale)] if scale != 1 or not factors else []
        return self.forms["times"].join(number + [self(each, POWER) for each in factors])

    def _piece(self, node: Node) -> Piece:
        match node:
            case nodes.Constant(value=float() as value):
                return Piece(level_text(value), ATOM if value >= 0 else SUM)
            case nodes.Sum():
                return self._sum(node)
            case nodes.Product(factors=((base, power),)) if power > 0:
                return Piece(self.form("power", self(base, ATOM), level_text(power)), POWER)
            case nodes.Product():
                return Piece(self._term(node, 1.0), PRODUCT)
            case nodes.Unseen():
                return self._written[node.inner]
            case nodes.Regression(slope=True, along=Variable() as along):
                return Piece(self.form("slope", self._mean(node), self(along)), PRODUCT)
        return Piece(self._atom(node))

    def _atom(self, node: Node) -> str:
        match node:
            case nodes.Constant():
                return self.word(repr(node.value))
            case Variable():
                return self._variable(node)
            case nodes.Covariates():
                names = " and ".join(map(self, node.without))
                return self.form("without", names) if names else "X"
            case nodes.Call():
                return self._call(node.function.__name__, *map(self, node.arguments))
            case nodes.Indicator():
                return self.form("indicator", self._relation(node))
            case nodes.Spike():
                return self.form("near" if node.conditional else "spike", self(node.gap))
            case nodes.Quantile():
                return self._call("quantile", self(node.target), level_text(node.level))
            case nodes.Regression(along=Variable() as along):
                return self.form("smoothed", self._mean(node), self(along))
            case nodes.Mean() | nodes.Regression():
                return self._mean(node)
            case nodes.Chances():
                parts = self(node.variable), self._conditions(node.given, node.settings)
                return self.form("chance", self.form("given", *parts))
            case nodes.Riesz():
                return self._riesz(node)
            case nodes.Density():
                return self.form("density", self(node.variable), self(node.point))
        assert isinstance(node, nodes.Draw)
        return self._call("draw", self(node.variable))

    def _call(self, name: str, *arguments: str) -> str:
        return self.form("call", self.word(name), ", ".join(arguments))

    def _variable(self, node: Variable) -> str:
        if node.kind == "covariate":
            return self.form("covariate", self.word(node.name))
        if node.kind != "column":
            return LETTERS[node.kind]
        plain = str(node.name).isidentifier() and node.name not in ("A", "X", "Y")
        return self.word(node.name if plain else f"column({node.name!r})")

    def _value(self, variable: Node, value: Node) -> str:
        labels = self.labels.get(variable, {})  # type: ignore[call-overload]
        if isinstance(value, nodes.Constant) and value.value in labels:
            return self.word(level_text(labels[value.value]))
        return self(value)

    def _relation(self, node: nodes.Indicator) -> str:
        left, right = self(node.left), self._value(node.left, node.right)
        return left + self.forms[node.relation] + right

    def _conditions(self, given: nodes.Given, settings: nodes.Settings) -> str:
        listed = {each: self(each) for each in nodes.without(given, dict(settings))}
        for variable, value in settings:
            shown = self(variable), self._value(variable, value)
            listed[variable] = self.form("moved", *shown) if value.free else "=".join(shown)
        return ", ".join(listed[each] for each in sorted(listed, key=nodes.place))

    def _mean(self, node: nodes.Mean | nodes.Regression) -> str:
        target, conditions = node.target, self._conditions(node.given, node.settings)
        chance = isinstance(target, nodes.Indicator)
        inner = self._relation(target) if isinstance(target, nodes.Indicator) else self(target)
        inner = self.form("given", inner, conditions) if conditions else inner
        return self.form("chance" if chance else "mean", inner)

    def _riesz(self, node: nodes.Riesz) -> str:
        moved = ((node.variable, node.move),) if node.move else ()
        operation = self.form("call", "h", self._conditions(node.given, moved))
        if not node.move:
            operation = self.form("slope", operation, self(node.variable))
        weight = [self(node.weight, PRODUCT)] if node.weight and node.weight != ONE else []
        written = self.form("riesz", self.forms["times"].join([*weight, operation]))
        if node.settings:
            written = self.form("call", written, self._conditions(node.given, node.settings))
        if node.slope:
            return self.form("brackets", self.form("slope", written, self(node.variable)))
        return written

    def _rank(self, node: Node) -> tuple[Any, ...]:
        """Indicators and data before what is estimated, and sums last."""
        kinds = (not isinstance(node, nodes.Indicator), isinstance(node, nodes.Sum))
        return *kinds, node.estimated, not node.free, self(node)

    def _term(self, node: Node, scale: float) -> str:
        if node == ONE:
            return level_text(scale)
        factors = node.factors if isinstance(node, nodes.Product) else ((node, 1.0),)
        above, below = (
            [
                base if abs(power) == 1 else nodes.Product(((base, abs(power)),))
                for base, power in sorted(factors, key=lambda pair: self._rank(pair[0]))
                if sign * power > 0
            ]
            for sign in (1, -1)
        )
        return self.fraction(above, below, scale)

    def _sum(self, node: nodes.Sum) -> Piece:
        terms = sorted(node.terms, key=lambda t: (t[1] < 0, t[0] == ONE, *self._rank(t[0])[2:]))
        signed = [(" - " if scale < 0 else " + ") + self._term(t, abs(scale)) for t, scale in terms]
        written = "".join(signed)
        if terms[0][1] < 0:
            return Piece("-" + written[3:], SUM)
        return Piece(written[3:], SUM if len(terms) > 1 else PRODUCT)


class Latex(Text):
    """Writes nodes as LaTeX."""

    forms: ClassVar = {
        **Text.forms,
        "brackets": r"\left({}\right)",
        "times": r" \cdot ",
        "power": "{{{}}}^{{{}}}",
        "call": r"{}\left({}\right)",
        "indicator": r"\mathbf{{1}}\{{{}\}}",
        "mean": r"E\left[{}\right]",
        "chance": r"P\left({}\right)",
        "given": r"{} \mid {}",
        "moved": r"{} \leftarrow {}",
        "slope": r"\frac{{\partial {}}}{{\partial {}}}",
        "smoothed": r"\operatorname{{smoothed}}\left({}, {}\right)",
        "density": r"f_{{{}}}\left({}\right)",
        "covariate": "X_{{{}}}",
        "without": r"X \setminus {}",
        "spike": r"\delta\left({}\right)",
        "near": r"\frac{{\delta({0})}}{{E[\delta({0})]}}",
        "riesz": r"\alpha\left[{}\right]",
        np.less_equal: r" \le ",
        np.greater_equal: r" \ge ",
    }

    def word(self, word: Any) -> str:
        escaped = re.sub(r"([_%&#${}])", r"\\\1", re.sub(r"[\\^~]", " ", str(word)))
        return rf"\text{{{escaped}}}"

    def _over(self, above: str, below: list[Node]) -> str:
        under = self(below[0]) if len(below) == 1 else self._factors(below)
        return rf"\frac{{{above}}}{{{under}}}"


def text(node: Node) -> str:
    """The node for a person to read. A name that is stored must not vary so: use `Text`."""
    return printable(Text()(node))


def printable(written: str) -> str:
    """`written` with its symbols spelt out, if the console's encoding cannot show them."""
    try:
        written.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeEncodeError, LookupError):
        return written.translate(SPELLINGS)
    return written
