"""Further Gaussian fields over the places: field(1), and field(x), which multiplies a covariate."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import Covariance, Matern
from skewfield.errors import InputError
from skewfield.fields import GaussianField
from skewfield.files import variable_name
from skewfield.formula.slopes import slope_design
from skewfield.formula.syntax import FieldSyntax
from skewfield.latent import LEAST_NUGGET, Block
from skewfield.latent.field_blocks import FurtherFieldBlock
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Scales, Values, default_prior
from skewfield.solvers import Graph, Solver, VecchiaSolver
from skewfield.solvers.simulation import solver_for_draws
from skewfield.space import Sites, distinct_rows
from skewfield.terms.base import ModelTerm, Placement, Training

_ALIKE = 2.0
"""The ratio within which two fields' ranges are hard to tell apart."""
_LEAST_SPREAD = 0.1


class FurtherField(ModelTerm):
    """One term such as field(1) or field(year). It is isotropic, and has no nugget."""

    def __init__(self, syntax: FieldSyntax, training: Training) -> None:
        _require_a_gaussian_field(training)
        rows = training.rows
        self.name = syntax.name
        self._slope = syntax.slope and slope_design(syntax.slope, self.name, rows, training.times)
        if self._slope and (len(self._slope.names) != 1 or not np.ptp(self._slope.matrix)):
            raise InputError(
                f"{self.name} needs one numeric column that varies. For a second field that "
                "multiplies nothing, write field(1)."
            )
        self._covariance = Covariance(training.kernel)
        self._places_of = training.places_of
        self._places, self._place_of = _distinct(self._places_of(rows))
        self._multipliers = self.locate(rows)
        self._scale = float(np.sqrt(np.mean(self._multipliers**2)))
        self.size = len(self._places)

        has_time = bool(training.times.name)
        self._is_second_range = not (self._slope or has_time)
        what = "the pattern that lasts" if has_time else "the second field"
        what = f"the coefficient's field, {self.name}," if self._slope else what
        range_prior = partial(_range_prior, self._is_second_range)
        self.parameters = (
            Parameter(f"sigma[{self.name}]", f"how much {what} varies", self._sd_prior, lower=0),
            Parameter(
                f"phi[{self.name}]", f"the range of {what} in {{distance}}", range_prior, lower=0
            ),
        )
        self.in_brief = f"a further {self.name}"
        self.in_words = f"The term {self.name} is a further field over the places."

    def locate(self, rows: pd.DataFrame) -> Array:
        """Return what the field is multiplied by in each row."""
        return self._slope(rows)[:, 0] if self._slope else np.ones(len(rows))

    def locate_alone(self, rows: pd.DataFrame) -> Array:
        """Map the field itself, and not its product with a covariate."""
        return np.ones(len(rows))

    def starting_values(self, values: Values) -> Sequence[float]:
        """Return a start beside the main field's."""
        phi = values.covariance[0]
        longer = max(3 * phi, self._places.extent / 4) if self._is_second_range else phi
        return [0.7 * values.sigma / self._scale, longer]

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the field has gone, or its range has run away."""
        sd, phi = own
        sd_name, range_name = (parameter.name for parameter in self.parameters)
        if sd * self._scale < 0.02 * values.sigma:
            gone = "no value, since that field has gone"
            return {sd_name: f"0: leave {self.name} out", range_name: gone}
        edge = self._covariance.boundaries(self._places, np.array([phi, 0.5])).get("phi")
        return {range_name: edge} if edge else {}

    def cautions(self, own: Array, values: Values) -> Iterator[str]:
        """Say so if the data can hardly tell it from the main field."""
        if self._is_second_range and 1 / _ALIKE < own[1] / values.covariance[0] < _ALIKE:
            yield (
                f"The data cannot tell {self.name} from the main field, whose range is about "
                "the same. Interpret neither sd by itself, or leave it out; the map is sound."
            )
        if self._slope and self._multipliers.std() < _LEAST_SPREAD * self._scale:
            yield (
                f"The covariate in {self.name} varies little beside its mean, so the data "
                "cannot tell that field from the main one. Centre the covariate."
            )

    def block(self, placement: Placement) -> FurtherFieldBlock:
        """Return its part of the latent system."""
        return self._block(self._places, self._place_of, self._multipliers, placement)

    def blocks_with(self, more: pd.DataFrame, placement: Placement) -> list[Block]:
        """Return the same field, over the places of some more rows too."""
        places = np.vstack([self._places.points[self._place_of], self._places_of(more)])
        multipliers = np.append(self._multipliers, self.locate(more))
        return [self._block(*_distinct(places), multipliers, placement)]

    def _block(
        self, places: Sites, place_of: Array, multipliers: Array, placement: Placement
    ) -> FurtherFieldBlock:
        solver = Solver(places, self._covariance)
        if placement.neighbours:
            solver = VecchiaSolver(
                Graph(places, self._covariance, placement.neighbours, np.ones(2))
            )
        return FurtherFieldBlock(solver, place_of, self.name, multipliers, placement.own)

    def add_to_pymc(self, own: Sequence[Any], neighbours: int | None) -> Any:
        """Add the field as a latent variable."""
        from skewfield.distributions.spatial_field import SpatialField

        settings: dict[str, Any] = {"kernel": self._covariance.kernel, "neighbours": neighbours}
        settings |= {"field": "gaussian", "mu": 0.0, "sigma": own[0], "phi": own[1]}
        field = SpatialField(variable_name(self.name), self._places, **settings)
        return self._multipliers * field[self._place_of]

    def simulate(
        self, rows: pd.DataFrame, own: Array, neighbours: int | None, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """Draw a new field, which is kept as a column."""
        places, place_of = _distinct(self._places_of(rows))
        correlation = np.array([own[1], LEAST_NUGGET])
        solver = solver_for_draws(places, self._covariance, correlation, neighbours)
        w = GaussianField().draw(solver.at(correlation, False), np.empty(0), 1, rng)[0]
        field = own[0] * w[place_of]
        return self.locate(rows) * field, {f"latent_{self.name}": field}

    def _sd_prior(self, scales: Scales) -> Prior:
        return Prior("HalfNormal", sigma=2 * scales.field / self._scale)


def _distinct(places: Array) -> tuple[Sites, Array]:
    """Return the distinct places in order of first appearance, and which of them each row is at."""
    first, place_of = distinct_rows(places)
    return Sites(places[np.sort(first)]), np.argsort(np.argsort(first))[place_of]


def _require_a_gaussian_field(training: Training) -> None:
    if training.field is None or not training.field.is_gaussian:
        what = f"The {training.field.name} field" if training.field else "A model with no field"
        raise InputError(f"{what} cannot have field(...) terms. Use field='gaussian'.")
    if training.kernel == Matern():
        raise InputError("field(...) terms need a fixed smoothness, as in kernel=sf.Matern(1).")


def _range_prior(is_second_range: bool, scales: Scales) -> Prior:
    """Lean a second range to the long side, so that the two do not swap places."""
    if is_second_range:
        return Prior("LogNormal", mu=math.log(scales.extent / 3), sigma=0.8)
    return default_prior(Covariance.parameters[0], scales)
