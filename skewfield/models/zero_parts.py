"""The zero part of a model: a hurdle's binomial model, or zero inflation's covariates.

Its labels are those of a main part, after `PREFIX`, and it models the chance of a zero.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError
from skewfield.formula.design import Design, check_identifiable
from skewfield.formula.syntax import ParsedFormula, parse_formula, without_offsets
from skewfield.models.settings import Settings
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, by_label
from skewfield.responses import Response

PREFIX = "zero_"
_IS_ZERO = "is zero"
_SD_OF_LOG_ODDS = 2.0


def zero_formula_of(settings: Settings, response: Response, main: ParsedFormula) -> str | None:
    """Return the zero part's whole formula, if the family has one."""
    given = settings.zero_formula
    if not (response.is_hurdle or response.is_inflated):
        if given is not None:
            raise InputError("zero_formula goes with a hurdle or a zero-inflated family.")
        return None
    if given is None:
        trend = without_offsets(main.trend_text) if response.is_hurdle else "1"
    elif isinstance(given, str) and given.strip().startswith("~"):
        trend = given.strip()[1:]
    else:
        raise InputError(f"zero_formula reads like '~ depth', with no response, not {given!r}.")
    return f"`{_IS_ZERO}` ~ {trend.strip()}"


def split_by_part(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what is given for the main part's labels, and for the zero part's by its own."""
    zero = {k.removeprefix(PREFIX): v for k, v in given.items() if str(k).startswith(PREFIX)}
    return {k: v for k, v in given.items() if not str(k).startswith(PREFIX)}, zero


def prefixed[T](by_label: Mapping[str, T]) -> dict[str, T]:
    """Return something of the zero part's, by the labels that users see."""
    return {PREFIX + label: value for label, value in by_label.items()}


def hurdle_settings(main: Settings, formula: str) -> Settings:
    """Return those of a hurdle's binomial model, whose field is of the main part's kind."""
    has_areas = any(term.kind == "areal" for term in parse_formula(formula).terms)
    return replace(
        main,
        formula=formula,
        family="binomial",
        exposure=None,
        zero_formula=None,
        adjacency=main.adjacency if has_areas else None,
        extra_terms=main.extra_terms if main.zero_formula is None else (),
    )


def with_zeros_marked(rows: pd.DataFrame, y: Array) -> pd.DataFrame:
    """Return the rows with the response of that model."""
    return rows.assign(**{_IS_ZERO: (y == 0).astype(int)})


class Inflation:
    """The covariates of zero inflation, with their coefficients."""

    def __init__(self, parsed: ParsedFormula, rows: pd.DataFrame, times: Any) -> None:
        if parsed.terms or parsed.offset:
            raise InputError(
                "Zero inflation takes covariates only. For groups, smooths or a field in the "
                "zeros, use a hurdle family."
            )
        self.design = Design(parsed.trend, rows, times=times)
        if not self.design.names:
            raise InputError("zero_formula needs an intercept or a covariate.")
        check_identifiable(self.design.matrix, self.design.names)

    @property
    def coefficients(self) -> list[Parameter]:
        """Their priors are narrower than a main part's, since data can hardly rule out no zeros."""
        matrix = self.design.matrix
        sds = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), np.inf)
        reach = np.sqrt(1 + np.sum((matrix.mean(axis=0) / sds) ** 2))
        units = np.where(np.isfinite(sds), 1 / sds, reach)
        return [
            Parameter(
                f"{PREFIX}beta[{name}]",
                "the log odds of an extra zero"
                + f", for one unit of {name}" * (name != "Intercept"),
                Prior("Normal", mu=0, sigma=_SD_OF_LOG_ODDS * unit),
                unit=unit,
            )
            for name, unit in zip(self.design.names, units.tolist(), strict=True)
        ]

    def spread(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return some priors or values with "zero_beta" spread over its labels."""
        main, zero = split_by_part(given)
        known = [f"beta[{name}]" for name in self.design.names]
        return main | prefixed(by_label(zero, self.design.names, known))
