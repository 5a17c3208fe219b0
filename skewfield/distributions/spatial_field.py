"""A Gaussian or skew random field at fixed sites."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from skewfield.covariance import (
    MAX_DENSE_SITES,
    Covariance,
    Kernel,
    Sites,
    as_kernel,
    repeated_rows,
)
from skewfield.distributions.drawing import LawRV
from skewfield.distributions.field_law import FieldLaw, stacked
from skewfield.distributions.parameters import as_floats, fixed_value, with_length
from skewfield.errors import InputError, choose, name_rows
from skewfield.fields import FIELDS, Field
from skewfield.parameters import declared_by


class SpatialFieldRV(LawRV):
    """The random variable behind `SpatialField`."""

    name = "spatial_field"
    extended_signature = "[rng],[size],(n),(p)->[rng],(n)"
    _print_name = ("SpatialField", "\\operatorname{SpatialField}")


class SpatialField(Continuous):
    """The field x = mu + sigma w, where w has correlation C = (1 - nugget) R(phi) + nugget I.

    The root of C is tabulated in the range and the nugget, so a gradient costs O(n²), not O(n³).
    It costs O(n) when x is observed and `mu` is a sum of fixed arrays times coefficients, such as
    ``X @ beta``. Tables are built as needed, and beyond them the root is computed directly.

    Parameters
    ----------
    sites : array_like, (n, d)
        Fixed coordinates.
    mu : tensor_like, (..., n)
        The mean; for the two `csn` fields, the location. A scalar is repeated.
    sigma, phi : tensor_like, (...)
        The scale, and the range in the units of `sites`.
    skew : tensor_like, (...)
        λ for `fcsn`; in (-1, 1) for `stationary_csn`, `csn` and `nig`. Omit it for `gaussian`.
    tail : tensor_like, (...)
        For `nig` only, and positive.
    field : {"fcsn", "gaussian", "stationary_csn", "csn", "nig"}
        The law of w.
    kernel : str or Kernel
        The correlation function R, as for `SpatialModel`.
    nugget : tensor_like, (...)
        The share of the variance, in [0, 1), that is independent between sites.

    Raises
    ------
    InputError
        If a parameter is missing, or the shapes disagree. Drawing at invalid parameters raises
        ValueError.

    Examples
    --------
    >>> import pymc as pm, skewfield as sf
    >>> x = sf.SpatialField.dist([[0, 0], [1, 0], [0, 2]], phi=1.5, skew=3.0)
    >>> pm.draw(x, 4, random_seed=1).shape
    (4, 3)
    """

    rv_type = SpatialFieldRV
    rv_op = SpatialFieldRV.rv_op

    @classmethod
    def dist(
        cls,
        sites: Any,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        phi: Any = None,
        skew: Any = None,
        field: str | Field = "fcsn",
        kernel: str | Kernel = "exponential",
        nugget: Any = 0.0,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        law = field if isinstance(field, Field) else choose(FIELDS, field, "field")
        if not law.skew_name and skew is not None:
            raise InputError(
                f"The {law.name} field has no skewness: omit skew, or change the field."
            )
        given = {"sigma": sigma, "phi": phi, "nugget": nugget, law.skew_name: skew}
        covariance, scalars = Covariance(as_kernel(kernel)), []
        for each in declared_by(covariance, law):
            if (value := kwargs.pop(each.name, given.get(each.name))) is None:
                name = f"skew, its {each.name}" if each.name == law.skew_name else each.name
                raise InputError(f"The {law.name} field needs {name}.")
            scalars += as_floats(value)
        known = fixed_value(*as_floats(nugget))
        points = _checked_sites(sites, np.all(known == 0))
        fixed = None if known is None or known.size > 1 else known.item()
        parameters = [with_length(as_floats(mu)[0], len(points), "mu"), stacked(scalars)]
        return super().dist(
            parameters, law=FieldLaw(Sites(points), covariance, law, fixed), **kwargs
        )

    def support_point(rv: TensorVariable, size: Any, mu: Any, *rest: Any) -> TensorVariable:
        """Return the location."""
        return pt.full_like(rv, mu)


def _checked_sites(sites: Any, must_differ: Any) -> Any:
    if isinstance(sites, TensorVariable) and (sites := fixed_value(sites)) is None:
        raise InputError("sites must be a fixed array, because the field is tabulated on them.")
    points = np.asarray(sites, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise InputError(f"sites must have a row for each site, but has shape {points.shape}.")
    if len(points) > MAX_DENSE_SITES:
        raise InputError(
            f"{len(points):,} sites is over SpatialField's limit of {MAX_DENSE_SITES:,}. Use a "
            "subsample, or split the region."
        )
    if (bad := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        raise InputError(f"sites is not finite in {name_rows(bad)}.")
    if must_differ and (repeats := repeated_rows(points)).size:
        raise InputError(f"sites repeats a point in {name_rows(repeats)}. Give the field a nugget.")
    return points
