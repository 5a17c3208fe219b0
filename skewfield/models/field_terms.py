"""Further Gaussian fields over the places: field(1), and field(x), which multiplies a covariate."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from skewfield.covariance import Covariance, Kernel, Sites, distinct_rows
from skewfield.data.levels import TimeColumn
from skewfield.errors import InputError
from skewfield.formula.slopes import slope_design
from skewfield.formula.syntax import FieldSyntax
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Scales, Values

_ALIKE = 2.0
"""The ratio within which two fields' ranges are hard to tell apart."""
_LEAST_SPREAD = 0.1


class ExtraField:
    """One term such as field(1) or field(year). It is isotropic, and has no nugget.

    Attributes
    ----------
    parameters : tuple of Parameter
        Its sd and its range.
    size : float
        The root mean square of what it multiplies.
    """

    def __init__(
        self, syntax: FieldSyntax, training: pd.DataFrame, times: TimeColumn, has_time: bool
    ) -> None:
        self.name = syntax.name
        self._slope = syntax.slope and slope_design(syntax.slope, self.name, training, times)
        if self._slope and (len(self._slope.names) != 1 or not np.ptp(self._slope.matrix)):
            raise InputError(
                f"{self.name} needs one numeric column that varies. For a second field that "
                "multiplies nothing, write field(1)."
            )
        multipliers = self.multipliers(training)
        self.size = float(np.sqrt(np.mean(multipliers**2)))
        self.is_nearly_constant = (
            bool(self._slope) and multipliers.std() < _LEAST_SPREAD * self.size
        )
        self.is_second_range = not (self._slope or has_time)
        what = "the pattern that lasts" if has_time else "the second field"
        what = f"the coefficient's field, {self.name}," if self._slope else what
        self.parameters = (
            Parameter(f"sigma[{self.name}]", f"how much {what} varies", self._sd_prior, lower=0),
            Parameter(
                f"phi[{self.name}]",
                f"the range of {what} in {{distance}}",
                partial(_range_prior, self.is_second_range),
                lower=0,
            ),
        )

    def multipliers(self, frame: pd.DataFrame) -> Array:
        """Return what the field is multiplied by in each row."""
        return self._slope(frame)[:, 0] if self._slope else np.ones(len(frame))

    def _sd_prior(self, scales: Scales) -> Prior:
        return Prior("HalfNormal", sigma=2 * scales.field / self.size)


def _range_prior(is_second_range: bool, scales: Scales) -> Prior:
    """Lean a second range to the long side, so that the two do not swap places."""
    if is_second_range:
        return Prior("LogNormal", mu=math.log(scales.extent / 3), sigma=0.8)
    return Covariance.parameters[0].prior(scales)


class FieldTerms:
    """A formula's further fields. `Values.fields` has each one's sd and range in turn."""

    def __init__(self, fields: Sequence[ExtraField]) -> None:
        self._fields = fields
        self.names = [each.name for each in fields]
        self.parameters = tuple(parameter for each in fields for parameter in each.parameters)

    def __bool__(self) -> bool:
        return bool(self._fields)

    def multipliers(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return each field's multipliers, by its name."""
        return {each.name: each.multipliers(frame) for each in self._fields}

    def starting_values(self, sigma: float, phi: float, sites: Sites) -> list[float]:
        """Return a start beside the main field's."""
        found = []
        for each in self._fields:
            longer = max(3 * phi, sites.extent / 4) if each.is_second_range else phi
            found += [0.7 * sigma / each.size, longer]
        return found

    def boundaries(self, values: Values, sites: Sites, kernel: Kernel) -> dict[str, str]:
        """Return what each parameter tends to, if it has run to the edge of its range."""
        found = {}
        for each, (sd, phi) in zip(self._fields, values.fields.reshape(-1, 2), strict=True):
            sd_name, range_name = (parameter.name for parameter in each.parameters)
            if edge := Covariance(kernel).boundaries(sites, np.array([phi, 0.5])).get("phi"):
                found[range_name] = edge
            if sd * each.size < 0.02 * values.sigma:
                found[sd_name] = f"0: leave {each.name} out"
                found[range_name] = "no value, since that field has gone"
        return found

    def cautions(self, values: Values) -> Iterator[str]:
        """Say which fields the data can hardly tell from the main one, at some typical values."""
        for each, (_, phi) in zip(self._fields, values.fields.reshape(-1, 2), strict=True):
            if each.is_second_range and 1 / _ALIKE < phi / values.covariance[0] < _ALIKE:
                yield (
                    f"The data cannot tell {each.name} from the main field, whose range is about "
                    "the same. Interpret neither sd by itself, or leave it out; the map is sound."
                )
            if each.is_nearly_constant:
                yield (
                    f"The covariate in {each.name} varies little beside its mean, so the data "
                    "cannot tell that field from the main one. Centre the covariate."
                )


def places_of(points: Array, has_time: bool) -> tuple[Sites, Array]:
    """Return the distinct places in order of first appearance, and which each point is at."""
    places = Sites(points, has_time).places
    first, place_of = distinct_rows(places)
    return Sites(places[np.sort(first)]), np.argsort(np.argsort(first))[place_of]
