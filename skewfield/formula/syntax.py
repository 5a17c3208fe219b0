"""Parsing a formula into terms and expressions.

formulaic expands the terms and codes the factors. It sees only stand-ins for names and
expressions, because it confuses columns whose names are alike and evaluates terms as code.
"""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from skewfield.errors import InputError, SkewfieldWarning
from skewfield.formula.expressions import Expression

MAX_LENGTH = 10_000
MAX_TERMS = 5_000

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]+)`""")
_GROUP = re.compile(
    r"""'[^']*'|"[^"]*"|\(((?:[^()|]|\((?:[^()|]|\([^()|]*\))*\))+)(\|\|?)([^()|]+)\)"""
)
_GROUP_FORMS = (
    "A group term is a random intercept, (1|column); nested ones, (1|a/b); an intercept and one "
    "slope that are correlated, (x|column); or independent ones, (0 + x|column) and (x||column)."
)
_MARKER = "_skewfield_group_"
TERM_FUNCTIONS = "s", "rw", "ar1", "areal"
"""The functions that stand for a term of effects. `terms.KINDS` says which."""
_SPECIAL = tuple(f"{name}(" for name in ("offset", "field", *TERM_FUNCTIONS))
_STAND_IN = re.compile(r"_skewfield_\d+_")


class Side:
    """One side of a formula.

    Attributes
    ----------
    terms : formulaic.Formula
        Its terms, in which each expression is a stand-in.
    expressions : dict of str to Expression
        What each stand-in stands for.
    uses : dict
        How each column is used, as `Expression.uses` has it.
    """

    def __init__(self, terms: Any, columns: dict[str, str]) -> None:
        self.expressions: dict[str, Expression] = {}
        self.uses: dict[str, set[str]] = {}
        self._stand_ins: dict[str, str] = {}
        replaced = [Term([self._replace(f, columns) for f in term.factors]) for term in terms]
        self.terms = Formula(replaced)

    @classmethod
    def indicator(cls, column: str, level: str) -> "Side":
        """Return the side that is 1 where a column has this level, and otherwise 0."""
        name = "_skewfield_0_"
        return cls([_argument_of(f"({name} == {level!r})")], {name: column})

    @property
    def is_logarithm(self) -> bool:
        """Whether every expression is built on a natural logarithm, as ``log(area)`` is."""
        return all(each.is_logarithm for each in self.expressions.values())

    def label(self, name: str) -> str:
        """Return a matrix column's name with its expressions spelt out."""
        return _STAND_IN.sub(lambda found: self.expressions[found[0]].label, name)

    def _replace(self, factor: Any, columns: dict[str, str]) -> Any:
        code = factor.expr
        if factor.eval_method.value == "literal":
            return factor
        if code not in self._stand_ins:
            if factor.eval_method.value == "lookup":
                expression = Expression(ast.Name(code), columns.get(code, code), columns)
            else:
                label = _STAND_IN.sub(lambda found: f"`{columns[found[0]]}`", code)
                expression = Expression(ast.parse(code, mode="eval").body, label, columns)
            self._stand_ins[code] = f"_skewfield_{len(self.expressions)}_"
            self.expressions[self._stand_ins[code]] = expression
            for column, uses in expression.uses.items():
                self.uses.setdefault(column, set()).update(uses)
        return Factor(self._stand_ins[code], eval_method="lookup")


@dataclass(frozen=True)
class GroupSyntax:
    """An effect for each combination of some columns' levels, which may multiply a `slope`."""

    columns: tuple[str, ...]
    slope: Side | None = None
    kind: str = "group"
    """Or "correlated", where an intercept goes with the slope."""

    @property
    def name(self) -> str:
        """Such as "lab", "farm:plot" or "depth|well"."""
        labels = [each.label for each in self.slope.expressions.values()] if self.slope else []
        return "|".join(filter(None, [":".join(labels), ":".join(self.columns)]))


@dataclass(frozen=True)
class FieldSyntax:
    """A further field, which may multiply a `slope`."""

    slope: Side | None
    columns: tuple[str, ...] = ()
    kind: str = "field"

    @property
    def name(self) -> str:
        """Such as "field(1)" or "field(year)"."""
        if self.slope is None:
            return "field(1)"
        (expression,) = self.slope.expressions.values()
        return "field" + expression.label.removeprefix("I")


@dataclass(frozen=True)
class CallSyntax:
    """One of `TERM_FUNCTIONS`, such as ``s(day, period=365)``.

    Attributes
    ----------
    slope : Side
        Its first argument.
    settings : dict
        The keywords that are numbers.
    by : str or None
        The column that ``by=`` names.
    """

    kind: str
    slope: Side
    settings: dict[str, float]
    by: str | None

    @property
    def argument(self) -> Expression:
        """Its first argument."""
        return next(iter(self.slope.expressions.values()))

    @property
    def name(self) -> str:
        """Such as "s(day)"."""
        return f"{self.kind}({self.argument.label})"

    @property
    def columns(self) -> tuple[str, ...]:
        """What it reads beside its argument."""
        return (self.by,) if self.by else ()

    def require_only(self, *keywords: str) -> None:
        """Refuse any keyword but these."""
        if unknown := [k for k in (*self.settings, *["by"] * bool(self.by)) if k not in keywords]:
            known = f" It takes {' and '.join(keywords)}." if keywords else ""
            raise InputError(f"{self.name} has no setting {unknown[0]!r}.{known}")


@dataclass(frozen=True)
class ParsedFormula:
    """A formula that is safe to evaluate."""

    response: Side
    trend: Side
    trend_text: str
    """All that follows the "~"."""
    offset: Side | None = None
    terms: tuple[GroupSyntax | FieldSyntax | CallSyntax, ...] = ()

    @property
    def covariates(self) -> list[str]:
        """The columns that every row needs for its trend."""
        sides = [self.trend, self.offset, *(term.slope for term in self.terms)]
        return list(dict.fromkeys(name for side in sides if side for name in side.uses))


def parse_formula(formula: str, splits_fields: bool = True) -> ParsedFormula:
    """Parse and vet a formula without evaluating any of it.

    Without `splits_fields`, field(a + b) is one field that multiplies a sum.
    """
    if not isinstance(formula, str) or "~" not in formula or _STAND_IN.search(formula):
        raise InputError(
            f"A formula reads like 'zinc ~ sqrt(dist)' or 'zinc ~ 1', not {formula!r}."
        )
    if len(formula) > MAX_LENGTH:
        raise InputError(f"The formula is over the limit of {MAX_LENGTH:,} characters.")
    plain, columns = _without_backticks(formula)
    plain, written = _without_groups(plain)
    try:
        if _term_bound(DefaultFormulaParser().get_ast(plain)) > MAX_TERMS:
            raise InputError(f"The formula expands to over the limit of {MAX_TERMS:,} terms.")
        parsed = Formula(plain)
        sides: list[Any] = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        if any(not hasattr(terms, "insert") for terms in sides) or len(sides[0]) != 1:
            raise InputError(
                f"{formula!r} must have one response, then '~', then terms joined by '+'."
            )
        kept, offsets, slopes, called = _split_trend(sides[1], splits_fields)
        calls = [_call_syntax(code, columns) for code in called]
        # A smooth's straight line has no penalty, so it is a coefficient like any other.
        lines = [
            _first_argument(code)
            for code, call in zip(called, calls, strict=True)
            if call.kind == "s" and "period" not in call.settings
        ]
        kept = list(dict.fromkeys([*kept, *lines]))
        _require_every_term(plain, sides[1])
        response = Side(sides[0], columns)
        trend = Side(kept, columns)
        offset = Side(offsets, columns) if offsets else None
        fields = tuple(FieldSyntax(each and Side([each], columns)) for each in slopes)
        groups = {each.name: each for term in written for each in _groups_in(term, columns)}
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = _STAND_IN.sub(lambda found: columns[found[0]], str(error).splitlines()[0])
        raise InputError(
            f"Cannot read the formula {formula[:80]!r}: {reason.rstrip('.')}. A name that has "
            "symbols, or is a Python keyword, goes in backticks."
        ) from error
    if not response.uses:
        raise InputError(f"The response in {formula!r} names no column.")
    tilde = _QUOTED.sub(lambda found: " " * len(found[0]), formula).index("~")
    return ParsedFormula(
        response,
        trend,
        formula[tilde + 1 :],
        offset,
        (*groups.values(), *fields, *calls),
    )


def _without_groups(plain: str) -> tuple[str, list[re.Match[str]]]:
    """Return the formula with a marker for each (...|...), and those terms."""
    marked = _GROUP.sub(lambda found: found[0] if found[1] is None else _MARKER, plain)
    if "|" in _QUOTED.sub("", marked):
        raise InputError(_GROUP_FORMS)
    return marked, [found for found in _GROUP.finditer(plain) if found[1]]


def _groups_in(term: re.Match[str], columns: dict[str, str]) -> Iterator[GroupSyntax]:
    """Expand one (effects|levels), as lme4 does."""
    effects, bar, levels = term.groups()
    nests = [[name.strip() for name in nest.split(":")] for nest in levels.split("/")]
    if not all(name.isidentifier() for nest in nests for name in nest):
        raise InputError(_GROUP_FORMS)
    if _term_bound(DefaultFormulaParser().get_ast(effects)) > MAX_TERMS:
        raise InputError(f"The formula expands to over the limit of {MAX_TERMS:,} terms.")
    terms: Any = Formula(effects)
    if not hasattr(terms, "insert") or not len(terms):
        raise InputError(_GROUP_FORMS)
    is_correlated = len(terms) > 1 and bar == "|"
    if is_correlated and (len(terms) > 2 or str(terms[0]) != "1"):
        raise InputError(f"{_GROUP_FORMS} Two slopes cannot be correlated.")
    names: tuple[str, ...] = ()
    for nest in nests:
        names += tuple(columns.get(name, name) for name in nest)
        if is_correlated:
            yield GroupSyntax(names, Side([terms[1]], columns), "correlated")
            continue
        for each in terms:
            yield GroupSyntax(names, None if str(each) == "1" else Side([each], columns))


def _call_syntax(code: str, columns: dict[str, str]) -> CallSyntax:
    call: Any = ast.parse(code, mode="eval").body
    kind = code.partition("(")[0]
    misuse = InputError(
        f"{kind}(...) takes one column or expression, and then any settings as numbers, such as "
        "s(day, k=12, period=365), or a column as by=."
    )
    if not isinstance(call, ast.Call) or len(call.args) != 1 or not _reads(call.args[0]):
        raise misuse
    settings = {}
    by = None
    for each in call.keywords:
        match each:
            case ast.keyword("by", ast.Name(name) | ast.Constant(str() as name)):
                by = columns.get(name, name)
            case ast.keyword(str() as key, ast.Constant(int() | float() as value)) if key != "by":
                settings[key] = value
            case _:
                raise misuse
    return CallSyntax(kind, Side([_first_argument(code)], columns), settings, by)


def _first_argument(code: str) -> Any:
    """Return a call's first argument as a formula's term."""
    argument = ast.parse(code, mode="eval").body.args[0]  # type: ignore[attr-defined]
    text = ast.unparse(argument)
    if isinstance(argument, ast.Name):
        return Term([Factor(text, eval_method="lookup")])
    return Term(
        [Factor(text if isinstance(argument, ast.Call) else f"I({text})", eval_method="python")]
    )


def without_offsets(trend_text: str) -> str:
    """Return what follows a formula's "~", with no offset(...)."""
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), trend_text)
    if not (start := re.search(r"\boffset\s*\(", masked)):
        return trend_text
    depths = accumulate({"(": 1, ")": -1}.get(each, 0) for each in masked[start.end() :])
    end = start.end() + list(depths).index(-1) + 1
    before, after = trend_text[: start.start()].rstrip(), trend_text[end:].lstrip()
    joined = f"{before[:-1]} {after}" if before.endswith("+") else after.removeprefix("+")
    return without_offsets(joined.strip() or "1")


def _split_trend(terms: Any, splits_fields: bool) -> tuple[list[Any], ...]:
    """Return the terms that have coefficients, the offsets, the fields' slopes and the calls."""
    kept = []
    offsets = []
    slopes = []
    calls = []
    for term in terms:
        code, *others = (factor.expr for factor in term.factors)
        if not any(each == _MARKER or each.startswith(_SPECIAL) for each in (code, *others)):
            kept.append(term)
        elif others:
            raise InputError(
                "(1|column), offset(...), field(...) and terms such as s(...) are added with '+', "
                "and cannot interact."
            )
        elif code.startswith("offset("):
            offsets.append(_argument_of(code))
        elif code.partition("(")[0] in TERM_FUNCTIONS:
            calls.append(code)
        elif code != _MARKER:
            for call in _one_field_each(code) if splits_fields else [code]:
                slopes.append(None if call == "field(1)" else _argument_of(call))
    return kept, offsets, list(dict.fromkeys(slopes)), calls


def _one_field_each(call: str) -> list[str]:
    """Expand field(1 + a + b) as a formula would. Any other expression is arithmetic."""
    match ast.parse(call, mode="eval").body:
        case ast.Call(_, [argument], []):
            summands = _summands(argument)
        case _:
            return [call]
    for each in summands:
        match each:
            case ast.BinOp(left, ast.Sub() | ast.Mult(), right) if _reads(left) and _reads(right):
                warnings.warn(
                    "Inside field(...), '*' and '-' are arithmetic, so that term is one field. "
                    "Write field(I(...)) to say so, or field(a + b) for a field each.",
                    SkewfieldWarning,
                    stacklevel=6,
                )
    texts = list(map(ast.unparse, summands))
    are_terms = all(
        _reads(each) or text in ("0", "1") for each, text in zip(summands, texts, strict=True)
    )
    if len(summands) == 1 or not are_terms:
        return [call]
    return [f"field({text})" for text in texts if text != "0"]


def _summands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [*_summands(node.left), node.right]
    return [node]


def _reads(node: ast.expr) -> bool:
    """Say whether an expression names a column."""
    return any(isinstance(each, ast.Name) for each in ast.walk(node))


def _argument_of(call: str) -> Any:
    return Term([Factor("I" + call[call.index("(") :], eval_method="python")])


def _require_every_term(plain: str, terms: Any) -> None:
    """Refuse a group, an offset or a field that the formula's algebra would leave out."""
    left, _, right = _QUOTED.sub("", plain).partition("~")
    codes = {factor.expr for term in terms for factor in term.factors}
    kept = sum(code.startswith(_SPECIAL) for code in codes)
    written = len(re.findall(rf"\b(?:offset|field|{'|'.join(TERM_FUNCTIONS)})\s*\(", right))
    is_subtracted = re.search(rf"-\s*{_MARKER}", right)
    if (
        _MARKER in left
        or is_subtracted
        or (_MARKER in right) != (_MARKER in codes)
        or kept < written
    ):
        raise InputError(
            "Each field(...), (1|column), offset(...) and term such as s(...) is added once, with "
            "'+', after the '~'. To subtract an offset, write offset(-x)."
        )


def _without_backticks(formula: str) -> tuple[str, dict[str, str]]:
    """Return the formula with a stand-in for each quoted name, and the names behind them."""
    stand_ins: dict[str, str] = {}

    def replace(found: re.Match[str]) -> str:
        if (name := found[1]) is None:
            return found[0]
        is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
        if not is_plain or keyword.iskeyword(name):
            name = stand_ins.setdefault(name, f"_skewfield_{len(stand_ins)}_")
        return f" {name} "

    return _QUOTED.sub(replace, formula), {v: k for k, v in stand_ins.items()}


def _term_bound(node: Any) -> float:
    """Bound the number of terms, so that a short formula cannot take hours to expand."""
    pending = [node]
    total = 0.0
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
