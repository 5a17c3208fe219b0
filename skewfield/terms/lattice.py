"""The main field as a sum of sine waves, whose innovations lie on a lattice."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from skewfield.covariance import Covariance
from skewfield.covariance.spectra import (
    lattice_cautions,
    log_spectrum,
    log_spectrum_slope,
    require_a_spectrum,
)
from skewfield.errors import InputError
from skewfield.fields import Field, IndependentField
from skewfield.latent.blocks import Noise
from skewfield.latent.field_blocks import nugget_as_noise
from skewfield.numerics.jit import Array
from skewfield.numerics.separable import SeparableBasis
from skewfield.parameters import Values
from skewfield.space.lattice import Lattice

_MOST_NODES = 4096


class FieldOnLattice:
    """σw without its nugget, which is a continuous response's own noise.

    It has the main field's parameters. Each draw of a fit keeps its coefficients, which are the
    sine transform of the innovations.
    """

    def __init__(self, places: Array, nodes: int, field: Field, covariance: Covariance) -> None:
        require_a_spectrum(covariance.kernel)
        if not isinstance(field, IndependentField):
            raise InputError(
                f"The {field.name} field cannot lie on a lattice. Use stationary_csn, fcsn, nig or "
                "gaussian."
            )
        self.lattice = Lattice(places, nodes)
        if self.lattice.size > _MOST_NODES:
            most = int(_MOST_NODES ** (1 / self.lattice.dimensions) + 1e-9)
            raise InputError(f"lattice counts the nodes along each axis, up to {most} here.")
        self._places = places
        self._field = field
        self._covariance = covariance
        self._nu = getattr(covariance.kernel, "nu", None)

    @cached_property
    def basis(self) -> SeparableBasis:
        """The basis functions at the fitted rows."""
        return self.lattice.basis(self._places)

    def describe(self) -> str:
        """Say how the field is computed with."""
        return f"a lattice of {' by '.join(map(str, self.lattice.shape))} nodes"

    def log_sds(self, values: Values) -> Array:
        """Return the log of what multiplies each coefficient."""
        phi = self._covariance.range(values.covariance)
        variance = values.sigma**2 * (1 - self._covariance.nugget(values.covariance))
        # A smooth kernel's spectrum underflows, at frequencies that then add nothing.
        return (np.log(variance) + np.maximum(log_spectrum(self.lattice, phi, self._nu), -200)) / 2

    def pull_back(self, values: Values, by_log_sd: Array, gradient: Values) -> None:
        """Add the gradient in the parameters, given that in `log_sds`."""
        covariance = self._covariance
        phi = covariance.range(values.covariance)
        is_kept = log_spectrum(self.lattice, phi, self._nu) > -200
        by_phi = by_log_sd @ (is_kept * log_spectrum_slope(self.lattice, phi, self._nu)) / 2
        by_nugget = -by_log_sd.sum() / (2 * (1 - covariance.nugget(values.covariance)))
        gradient.sigma += by_log_sd.sum() / values.sigma
        gradient.covariance += [by_phi, by_nugget]

    def noise(self, values: Values) -> Noise:
        """Return the variance that it leaves to each row."""
        if not self._covariance.nugget(values.covariance):
            return Noise(0.0, np.zeros(len(values)))
        return nugget_as_noise(self._covariance, values)

    def weights(self, values: Values, coefficients: Array) -> Array:
        """Return the weights on the basis functions."""
        return np.exp(self.log_sds(values)) * coefficients

    def simulate(
        self, places: Array, labels: Any, truth: Values, rng: np.random.Generator
    ) -> Array:
        """Draw a new field at some places, with any noise."""
        innovations = self._field.draw_innovations(truth.law, (self.lattice.size,), rng)
        weights = self.weights(truth, self.lattice.sine_transform(innovations))
        noise = rng.normal(0, self.noise(truth).variance ** 0.5, len(places))
        return self.lattice.basis(places, labels).times(weights) + noise

    def cautions(self, typical: Values) -> Iterator[str]:
        """Say so if the lattice does not suit the range."""
        phi = float(self._covariance.range(typical.covariance))
        return lattice_cautions(self.lattice, phi, self._nu)
