"""Parsing a formula, and holding it to an allow-list, because formulaic evaluates terms as code."""

import ast
import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from skewfield.errors import InputError

MAX_LENGTH, MAX_TERMS, MAX_DEGREES_OF_FREEDOM = 10_000, 5_000, 100

_ELEMENTWISE = "log log2 log10 log1p exp sqrt cbrt square abs sin cos tan tanh minimum maximum"
ELEMENTWISE = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
_BASES = {"poly", "bs", "cr", "cc"}
_FUNCTIONS = {*ELEMENTWISE, *_BASES, "I", "C", "scale", "center", "standardize", "Treatment"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_LOG_BASES = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


@dataclass(frozen=True)
class LogResponse:
    """A response z = log(y + shift) / rate, so that y = exp(rate z) - shift."""

    column: str
    rate: float
    shift: float

    def to_original(self, z: Any) -> Any:
        """Return y."""
        return np.exp(self.rate * z) - self.shift

    def from_original(self, y: float) -> float:
        """Return z, which is -inf below the values that y can take."""
        return math.log(y + self.shift) / self.rate if y + self.shift > 0 else -math.inf

    def log_jacobian(self, z: Any) -> Any:
        """Return log dz/dy."""
        return -self.rate * z - math.log(self.rate)


@dataclass
class Side:
    """One side of a formula, and the columns that it reads."""

    terms: Any
    uses: dict[str, set[str]] = field(default_factory=dict)
    """For each column, how it is used: "bare", "number", "factor" or "text"."""


@dataclass(frozen=True)
class ParsedFormula:
    """A formula that is safe to evaluate."""

    response: Side
    trend: Side
    log_response: LogResponse | None


def parse_formula(formula: str) -> ParsedFormula:
    """Parse and vet a formula without evaluating any of it."""
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(
            f"A formula reads like 'zinc ~ sqrt(dist)' or 'zinc ~ 1', not {formula!r}."
        )
    if len(formula) > MAX_LENGTH:
        raise InputError(f"The formula is over the limit of {MAX_LENGTH:,} characters.")
    try:
        if _term_bound(DefaultFormulaParser().get_ast(formula)) > MAX_TERMS:
            raise InputError(f"The formula expands to over the limit of {MAX_TERMS:,} terms.")
        parsed = Formula(formula)
        sides = [Side(getattr(parsed, side, None)) for side in ("lhs", "rhs")]
        if any(not hasattr(side.terms, "insert") for side in sides) or len(sides[0].terms) != 1:
            raise InputError(
                f"{formula!r} must have one response, then '~', then terms joined by '+'."
            )
        trees = [_vet_side(side) for side in sides]
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {formula[:80]!r}: {reason}") from error
    if not sides[0].uses:
        raise InputError(f"The response in {formula!r} names no column.")
    return ParsedFormula(sides[0], sides[1], _log_response(trees[0], sides[0]))


def _term_bound(node: Any) -> float:
    """Bound the number of terms, so that a short formula cannot take hours to expand."""
    pending, total = [node], 0.0
    while pending:
        node = pending.pop()
        symbol = getattr(getattr(node, "operator", None), "symbol", None)
        if symbol is None:
            total += 1
        elif symbol in ("**", "^"):
            power = str(node.args[1])
            total += _term_bound(node.args[0]) ** (min(int(power), 20) if power.isdigit() else 1)
        elif symbol in ("*", ":"):
            total += math.prod(_term_bound(arg) + (symbol == "*") for arg in node.args)
        else:
            pending.extend(node.args)
    return min(total, MAX_TERMS + 1)


def _vet_side(side: Side) -> list[ast.expr]:
    trees = []
    for factor in (factor for term in side.terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            side.uses.setdefault(factor.expr, set()).add("bare")
        elif factor.eval_method.value == "python":
            trees.append(_Vetting(factor.expr, side).tree)
    return trees


class _Vetting:
    """A walk over one term that admits columns, numbers, arithmetic and the listed functions."""

    def __init__(self, expression: str, side: Side) -> None:
        self.expression, self.side = expression, side
        self.quoted: dict[str, str] = {}
        # A backtick inside a string could make our reading of a term differ from formulaic's.
        outside = re.sub(r"`[^`'\"\\#]*`", "", expression)
        strings = re.findall(r"'[^']*'|\"[^\"]*\"", expression)
        if re.search(r"[`\\#]", outside) or any("`" in string for string in strings):
            raise self._refusal()
        self.tree = ast.parse(re.sub("`([^`]*)`", self._alias, expression), mode="eval").body
        self._value(self.tree, "number")

    def _alias(self, match: re.Match[str]) -> str:
        alias = f" _quoted_{len(self.quoted)} "
        self.quoted[alias.strip()] = match[1]
        return alias if match.start() else alias.lstrip()

    def _value(self, node: ast.expr, use: str) -> bool:
        """Vet a node, and return whether it reads a column."""
        match node:
            case ast.Name(name):
                self.side.uses.setdefault(self.quoted.get(name, name), set()).add(use)
                return True
            case ast.Constant(int() | float()):
                return False
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                return self._value(operand, "number")
            case ast.BinOp(left, op, right) if isinstance(op, _ARITHMETIC):
                reads = self._value(left, "number") | self._value(right, "number")
                if reads or not isinstance(op, ast.Pow):  # 9**9**9 would never finish.
                    return reads
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
                return self._value(left, "text")
            case ast.Compare(left, [op], [right]) if isinstance(op, _COMPARISONS):
                return self._value(left, "number") | self._value(right, "number")
            case ast.Call(_, [first, *rest], keywords) if _called(node) in _FUNCTIONS:
                name = _called(node)
                if name in ELEMENTWISE or name == "I":
                    if not keywords and len(rest) == (name in ("minimum", "maximum")):
                        return sum(self._value(arg, "number") for arg in node.args) > 0
                elif all(self._is_setting(name, None, arg) for arg in rest) and all(
                    k.arg and self._is_setting(name, k.arg, k.value) for k in keywords
                ):
                    return self._value(first, "factor" if name == "C" else "number")
        raise self._refusal()

    def _is_setting(self, function: str, keyword: str | None, node: ast.expr) -> bool:
        if isinstance(node, ast.Call) and function == "C" and _called(node) == "Treatment":
            parts = [*node.args, *(keyword.value for keyword in node.keywords)]
            return all(isinstance(part, ast.Constant) for part in parts)
        try:
            value = ast.literal_eval(node)
        except ValueError:
            return False
        is_size = function in _BASES and keyword in (None, "df", "degree")
        if is_size and isinstance(value, int | float) and value > MAX_DEGREES_OF_FREEDOM:
            raise InputError(f"{self.expression} is over {MAX_DEGREES_OF_FREEDOM} columns.")
        return not (keyword or "").startswith("_")

    def _refusal(self) -> InputError:
        return InputError(
            f"The term {self.expression[:80]!r} is not allowed. A formula may use columns, "
            f"numbers, arithmetic and {', '.join(sorted(_FUNCTIONS))}. Compute anything else as a "
            "column."
        )


def _called(node: ast.expr) -> str:
    match node:
        case ast.Call(ast.Name(name)):
            return name
        case ast.Call(ast.Attribute(ast.Name("np"), name)) if name in ELEMENTWISE:
            return name
    return ""


def _log_response(trees: list[ast.expr], side: Side) -> LogResponse | None:
    if len(trees) != 1 or (name := _called(trees[0])) not in _LOG_BASES:
        return None
    column, rate, shift = next(iter(side.uses)), _LOG_BASES[name], float(name == "log1p")
    match trees[0]:
        case ast.Call(_, [ast.Name()]):
            return LogResponse(column, rate, shift)
        case ast.Call(_, [ast.BinOp(ast.Name(), ast.Add(), ast.Constant(int() | float() as add))]):
            return LogResponse(column, rate, shift + add)
    return None
