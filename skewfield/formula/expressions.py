"""One expression of a formula, such as ``log(zinc + 1)``: what it may hold, and its value.

Expressions are evaluated here, node by node, so a formula from a file never runs as code.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from skewfield.errors import InputError

MAX_DEGREES_OF_FREEDOM = 100

_ELEMENTWISE = "log log2 log10 log1p exp sqrt cbrt square abs sin cos tan tanh minimum maximum"
ELEMENTWISE = {name: getattr(np, name) for name in _ELEMENTWISE.split()} | {"I": lambda x: x}
# NumPy's own would lose the complex step by which a response's Jacobian is found.
_ON_COMPLEX = {
    "abs": lambda x: x * np.sign(x.real),
    "cbrt": lambda x: np.cbrt(x.real) + 1j * x.imag / (3 * np.cbrt(x.real) ** 2),
}
_BASES = {"poly", "bs", "cr", "cc"}
LEARNT = {*_BASES, "scale", "center", "standardize"}
_FUNCTIONS = {*ELEMENTWISE, *LEARNT, "C"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Expression:
    """An expression that holds only columns, numbers, arithmetic and the listed functions.

    Each call of a transform such as ``scale`` learns from the first rows that it sees, and keeps
    what it learnt to itself.

    Parameters
    ----------
    tree : ast.expr
        Its syntax tree, whose names stand for columns.
    label : str
        How the user would write it.
    columns : dict
        The column behind each name that is a stand-in.

    Attributes
    ----------
    uses : dict
        For each column, how it is used: "bare", "number", "factor" or "text".
    """

    def __init__(self, tree: ast.expr, label: str, columns: Mapping[str, str]) -> None:
        self.tree = tree
        self.label = label
        self._columns = columns
        self.uses: dict[str, set[str]] = {}
        self._learnt: dict[ast.expr, dict[str, Any]] = {}
        self.extends_splines = False
        """Whether a B-spline goes on beyond its knots, and does not refuse such rows."""
        self._vet(tree, "bare")

    @property
    def learns(self) -> bool:
        """Whether it has a transform that learns from the training rows."""
        return bool(self._learnt)

    @property
    def is_column(self) -> bool:
        """Whether it is one column, unchanged."""
        inner = (
            self.tree.args[0]
            if isinstance(self.tree, ast.Call) and called(self.tree) == "I"
            else self.tree
        )
        return isinstance(inner, ast.Name)

    @property
    def is_logarithm(self) -> bool:
        """Whether it is built on a natural logarithm, as ``log(area)`` is."""
        return bool(re.search(r"\blog(1p)?\(", self.label))

    def __call__(self, columns: Mapping[str, Any]) -> Any:
        """Evaluate the expression on some columns."""
        return self._value(self.tree, columns)

    def _value(self, node: ast.expr, columns: Mapping[str, Any]) -> Any:
        match node:
            case ast.Name(name):
                return columns[self._columns.get(name, name)]
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](self._value(operand, columns))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _OPERATORS[type(op)](self._value(left, columns), self._value(right, columns))
            case ast.Call(_, arguments, keywords):
                name = called(node)
                named = {str(k.arg): self._value(k.value, columns) for k in keywords}
                named |= {"_state": self._learnt[node]} if name in LEARNT else {}
                named = (
                    {"extrapolation": "extend"} if name == "bs" and self.extends_splines else {}
                ) | named
                values = [self._value(each, columns) for each in arguments]
                if name in _ON_COMPLEX and np.iscomplexobj(values[0]):
                    return _ON_COMPLEX[name](values[0])
                result = (ELEMENTWISE.get(name) or TRANSFORMS[name])(*values, **named)
                if name in ("cr", "cc") and named.get("constraints") is None:
                    # Its columns add up to 1, so beside an intercept one must be dropped.
                    return FactorValues(result, spans_intercept=True, drop_field=next(iter(result)))
                return result
        return ast.literal_eval(node)

    def _vet(self, node: ast.expr, use: str) -> bool:
        """Refuse a node that is not allowed, and return whether it reads a column."""
        match node:
            case ast.Name(name):
                self.uses.setdefault(self._columns.get(name, name), set()).add(use)
                return True
            case ast.Constant(int() | float()):
                return False
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                return self._vet(operand, "number")
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
                return self._vet(left, "text")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                reads = self._vet(left, "number") | self._vet(right, "number")
                if reads or not isinstance(op, ast.Pow):  # 9**9**9 would never finish.
                    return reads
            case ast.Call(_, [first, *rest], keywords) if (name := called(node)) in _FUNCTIONS:
                if name in ELEMENTWISE:
                    if not keywords and len(rest) == (name in ("minimum", "maximum")):
                        return sum(self._vet(each, "number") for each in node.args) > 0
                elif all(self._is_setting(name, None, each) for each in rest) and all(
                    k.arg and self._is_setting(name, k.arg, k.value) for k in keywords
                ):
                    self._learnt |= {node: {}} if name in LEARNT else {}
                    return self._vet(first, "factor" if name == "C" else "number")
        raise InputError(
            f"The term {self.label[:80]!r} is not allowed. A formula may use columns, numbers, "
            f"arithmetic and {', '.join(sorted({*_FUNCTIONS, 'Treatment'}))}. Put a name that has "
            "symbols in backticks, and compute anything else as a column."
        )

    def _is_setting(self, function: str, keyword: str | None, node: ast.expr) -> bool:
        if isinstance(node, ast.Call) and function == "C" and called(node) == "Treatment":
            parts = [*node.args, *(keyword.value for keyword in node.keywords)]
            return all(isinstance(part, ast.Constant) for part in parts)
        try:
            value = ast.literal_eval(node)
        except ValueError:
            return False
        is_size = function in _BASES and keyword in (None, "df", "degree")
        if is_size and isinstance(value, int | float) and value > MAX_DEGREES_OF_FREEDOM:
            raise InputError(f"{self.label} is over {MAX_DEGREES_OF_FREEDOM} columns.")
        return not (keyword or "").startswith("_")


def called(node: ast.expr) -> str:
    """Return the name of the function that a node calls, or ""."""
    match node:
        case ast.Call(ast.Name(name)):
            return name
        case ast.Call(ast.Attribute(ast.Name("np"), name)) if name in ELEMENTWISE:
            return name
    return ""
