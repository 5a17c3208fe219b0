"""A Gaussian or skew field whose innovations lie on a lattice, in plain PyTensor."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from skewfield.covariance.kernels import Kernel, Matern, as_kernel
from skewfield.covariance.spectra import lattice_cautions, log_spectrum, require_a_spectrum
from skewfield.distributions.innovation_densities import (
    require_a_symbolic_density,
    symbolic_log_pdf,
)
from skewfield.distributions.parameters import as_floats, fixed_value, with_length
from skewfield.distributions.spatial_field import checked_points, law_and_values, take_scalars
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.fields import Field, IndependentField
from skewfield.numerics.jit import Array
from skewfield.space.lattice import USUAL_PADDING, Lattice


class _Expansion(NamedTuple):
    """A field as weights on a lattice's basis. `nu` is a typical smoothness."""

    lattice: Lattice
    weights: TensorVariable
    nu: float | None

    def at(self, points: Array, mu: Any) -> TensorVariable:
        basis = self.lattice.basis(points)
        table = self.weights.reshape((basis.first.shape[1], basis.rest.shape[1]))
        field = (pt.dot(basis.first, table) * basis.rest).sum(axis=1)
        return with_length(as_floats(mu)[0], len(points), "mu") + field


class LatticeField:
    """A latent field x = mu + sigma w that costs what PyMC's HSGP does, and can be skew.

    Independent innovations lie on the nodes of a lattice over a padded box, and w is the kernel's
    symmetric root of them, read at the sites. With normal innovations that is HSGP itself. The
    model gains the deterministic `name`, and the free variable ``name_coefficients``. The graph
    calls nothing back, so JAX can run it on any device.

    Parameters
    ----------
    name : str
        The field's name in the current model.
    sites : array_like, (n, d)
        Fixed coordinates, which may repeat.
    mu : tensor_like, (n,)
        The mean. A scalar is repeated.
    sigma, phi, skew, field, innovations
        As for `SpatialField`, but scalars. The ``csn`` field has no innovations, and ``nig`` needs
        ``tail``. The skewness is that of the nodes, so it changes with their number.
    kernel : str or Kernel
        A Matérn or the squared exponential. With ``Matern()``, give ``nu`` too.
    nodes : int or sequence of int
        How many lie along each axis. Detail that is finer than their spacing is lost.
    padding : float
        The box's longest side over that of the sites, as HSGP's ``c`` is.
    **kwargs
        The field's other parameters, and the ``dims`` of the result.

    Raises
    ------
    InputError
        If a parameter is missing or is no scalar, or the kernel has no spectrum.

    Warns
    -----
    SkewfieldWarning
        If `phi`, or its prior's median, is too short for the nodes or too long for the box.

    References
    ----------
    Solin and Särkkä (2020), Hilbert space methods for reduced-rank Gaussian process regression.

    Examples
    --------
    >>> import pymc as pm, skewfield as sf
    >>> with pm.Model():
    ...     w = sf.LatticeField("w", [0, 1, 4], phi=1, skew=3, kernel="matern32", nodes=10)
    >>> pm.draw(w, random_seed=1, mode="FAST_COMPILE").shape
    (3,)
    """

    def __new__(
        cls,
        name: str,
        sites: Any,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        phi: Any = None,
        skew: Any = None,
        field: str | Field = "fcsn",
        kernel: str | Kernel = "exponential",
        *,
        nodes: int | Sequence[int] = 20,
        padding: float = USUAL_PADDING,
        innovations: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Add the field to the model, and return it."""
        points = checked_points(sites)
        lattice = Lattice(points, nodes, padding)
        require_a_spectrum(kernel := as_kernel(kernel))
        law, given = law_and_values(field, skew, innovations)
        require_a_symbolic_density(law)
        given |= {"sigma": sigma, "phi": phi, "nu": getattr(kernel, "nu", None)}
        names = ["sigma", "phi", *["nu"] * isinstance(kernel, Matern)]
        names += [each.name for each in law.parameters]
        scalars = dict(zip(names, take_scalars(law, names, given, kwargs), strict=True))
        if vectors := [name for name, value in scalars.items() if value.ndim]:
            raise InputError(f"{vectors[0]} must be a scalar. Give each field its own variable.")
        if unknown := sorted(kwargs.keys() - {"dims"}):
            raise InputError(
                f"LatticeField takes no {unknown[0]}. It is latent, and has no nugget: give noise "
                "to the distribution that observes it."
            )
        sigma, phi, nu = scalars.pop("sigma"), scalars.pop("phi"), scalars.pop("nu", None)
        assert isinstance(law, IndependentField)
        coefficients = _coefficients(f"{name}_coefficients", lattice, law, [*scalars.values()])
        coefficients.tag.is_latent_field = True
        weights = sigma * pt.exp(log_spectrum(lattice, phi, nu, pt) / 2) * coefficients
        expansion = _Expansion(lattice, weights, None if nu is None else _typical(nu) or 1.0)
        variable = pm.Deterministic(name, expansion.at(points, mu), **kwargs)
        variable.tag.expansion = expansion
        if typical_range := _typical(phi):
            cls.check(variable, typical_range)
        return variable

    @staticmethod
    def conditional(
        name: str, field: TensorVariable, sites: Any, mu: Any = 0.0, **kwargs: Any
    ) -> TensorVariable:
        """Add the same field at new sites to its model, for ``pm.sample_posterior_predictive``.

        Parameters
        ----------
        name : str
            The new variable's name.
        field : TensorVariable
            A `LatticeField` of the model.
        sites : array_like, (m, d)
            The new coordinates, which must lie inside its box.
        mu : tensor_like, (m,)
            The mean there. The field's own is not carried over.
        **kwargs
            As for ``pm.Deterministic``.

        Returns
        -------
        TensorVariable
            The same sum of basis functions, so any number of sites are drawn jointly.

        Raises
        ------
        InputError
            If `field` is no `LatticeField`, or a site lies outside its box.

        Examples
        --------
        >>> import pymc as pm, skewfield as sf
        >>> with pm.Model():
        ...     w = sf.LatticeField("w", [0, 1, 4], phi=1, skew=3, kernel="matern32")
        ...     new = sf.LatticeField.conditional("new", w, [1, 2])
        >>> old, new = pm.draw([w, new], random_seed=1, mode="FAST_COMPILE")
        >>> bool(abs(old[1] - new[0]) < 1e-12)
        True
        """
        expansion = _expansion_of(field)
        points = checked_points(sites)
        if points.shape[1] != (axes := expansion.lattice.dimensions):
            raise InputError(f"The field's sites have {axes} coordinates, not {points.shape[1]}.")
        return pm.Deterministic(name, expansion.at(points, mu), **kwargs)

    @staticmethod
    def check(field: TensorVariable, phi: Any) -> None:
        """Warn if a range is too short for a field's nodes, or too long for its box.

        Parameters
        ----------
        field : TensorVariable
            A `LatticeField`.
        phi : array_like
            A range, or its posterior draws, whose median is taken.

        Raises
        ------
        InputError
            If `field` is no `LatticeField`.

        Examples
        --------
        >>> import pymc as pm, skewfield as sf
        >>> with pm.Model():
        ...     w = sf.LatticeField("w", [0, 1, 4], phi=1, skew=3, kernel="matern32")
        >>> sf.LatticeField.check(w, [0.8, 0.9, 1.1])
        """
        lattice, _, nu = _expansion_of(field)
        for caution in lattice_cautions(lattice, float(np.median(phi)), nu):
            warnings.warn(caution, SkewfieldWarning, stacklevel=3)


def _expansion_of(field: Any) -> _Expansion:
    if (expansion := getattr(getattr(field, "tag", None), "expansion", None)) is None:
        raise InputError(f"{getattr(field, 'name', field)!r} is not a LatticeField.")
    return expansion


def _typical(parameter: TensorVariable) -> float | None:
    """Return a parameter's value, or the median of its prior if that can be drawn from."""
    if (known := fixed_value(parameter)) is not None:
        return float(known)
    with suppress(NotImplementedError):
        return float(np.median(pm.draw(parameter, 101, random_seed=0, mode="FAST_COMPILE")))
    return None


def _coefficients(
    name: str, lattice: Lattice, field: IndependentField, scalars: list[TensorVariable]
) -> TensorVariable:
    """Add the sine transform of the innovations, in which a posterior is far less correlated."""
    if field.is_gaussian:
        return pm.Normal(name, shape=lattice.size)

    def logp(coefficients: Any, origin: Any, law: Any) -> Any:
        return symbolic_log_pdf(field, lattice.sine_transform(coefficients), law[1:]).sum()

    def draw(origin: Array, law: Array, rng: np.random.Generator, size: Any) -> Array:
        count = int(np.prod(size or ()))
        innovations = field.draw_innovations(law.ravel()[1:], (count, lattice.size), rng)
        return np.reshape([*map(lattice.sine_transform, innovations)], (*(size or ()), -1))

    def support_point(rv: Any, size: Any, origin: Any, law: Any) -> Any:
        return origin

    law = pt.stack([pt.zeros(()), *scalars])  # Never empty, which PyTensor could not broadcast.
    functions = {"logp": logp, "random": draw, "support_point": support_point}
    return pm.CustomDist(name, np.zeros(lattice.size), law, signature="(m),(p)->(m)", **functions)
