"""A Gaussian or skew random field at fixed sites."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import maybe_resize
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from skewfield.distributions.fcsn import draw_skew_normal, draw_standardised
from skewfield.distributions.field_logp import FieldTables
from skewfield.distributions.field_ops import Correlation
from skewfield.distributions.orthant_ops import draw_selected, symmetric_root
from skewfield.distributions.parameters import as_floats, batch_shape, fixed_value, with_length
from skewfield.distributions.validity import require
from skewfield.errors import InputError, choose, name_rows
from skewfield.numerics import density
from skewfield.numerics.fields import FIELDS
from skewfield.numerics.kernels import Matern, as_kernel
from skewfield.numerics.sites import MAX_DENSE_SITES, Sites, repeated_rows


class SpatialFieldRV(SymbolicRandomVariable):
    """The random variable behind `SpatialField`."""

    name = "spatial_field"
    extended_signature = "[rng],[size],(n),(),(),(),(),(n,d)->[rng],(n)"
    _print_name = ("SpatialField", "\\operatorname{SpatialField}")

    def __init__(self, *args: Any, tables: FieldTables, **kwargs: Any) -> None:
        self.tables = tables
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(
        cls, *parameters: Any, tables: FieldTables, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        """Build mu + sigma w."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        mu, sigma, phi, skew, nugget, points = inner = [x.type() for x in parameters]
        batch, n = batch_shape(size, inner[:5], (1, 0, 0, 0, 0)), len(tables.sites)
        bound = tables.field.skew_bound
        sigma = require(sigma, (sigma > 0) & (sigma < np.inf), "sigma must be positive.")
        phi = require(phi, (phi > 0) & (phi < np.inf), "phi must be positive.")
        nugget = require(nugget, (nugget >= 0) & (nugget < 1), "nugget must lie in [0, 1).")
        skew = require(skew, pt.abs(skew) < bound, f"skew must lie within ±{bound:g}.")
        distances = pt.sqrt(pt.sqr(points[:, None] - points).sum(axis=-1))
        spatial = Correlation().batched(distances, phi, np.float64(tables.kernel.nu))
        share, gamma = nugget[..., None, None], skew[..., None, None]
        correlation = (1 - share) * spatial + share * pt.eye(n)
        if tables.field.has_normaliser:
            omega = gamma**2 * correlation + (1 - gamma**2) * pt.eye(n)
            cross = gamma * correlation
            next_rng, w = draw_selected(cross, correlation, omega, pt.zeros(n), batch, rng)
        else:
            draw = draw_standardised if tables.field.code == density.FCSN else draw_skew_normal
            next_rng, z = draw(skew, (*batch, n), rng)
            w = pt.matvec(symmetric_root(correlation), z)
        draws = mu + sigma[..., None] * w
        op = cls(inputs=[rng, size, *inner], outputs=[next_rng, draws], tables=tables)
        return op(rng, size, *parameters)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        """Keep the tables when PyMC resizes the variable."""
        return self.rv_op(*args, tables=self.tables, **kwargs)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.tables is getattr(other, "tables", None)

    def __hash__(self) -> int:
        return super().__hash__()


class SpatialField(Continuous):
    """The field x = mu + sigma w, where w has correlation C = (1 - nugget) R(phi) + nugget I.

    The root of C is tabulated in the range and the nugget, so a gradient costs O(n²), not O(n³).
    It costs O(n) when x is observed and `mu` is a sum of fixed arrays times coefficients, such as
    ``X @ beta``. Beyond the table the root is computed directly.

    Parameters
    ----------
    sites : array_like, (n, d)
        Fixed coordinates.
    mu : tensor_like, (..., n)
        The mean; for the two `csn` fields, the location. A scalar is repeated.
    sigma, phi : tensor_like, (...)
        The scale, and the range in the units of `sites`.
    skew : tensor_like, (...)
        λ for `fcsn`; γ in (-1, 1) for `stationary_csn` and `csn`. Omit it for `gaussian`.
    field : {"fcsn", "gaussian", "stationary_csn", "csn"}
        The law of w.
    kernel : {"exponential", "matern32", "matern52"} or Matern
        The correlation function R.
    nugget : tensor_like, (...)
        The share of the variance, in [0, 1), that is independent between sites.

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
        field: str = "fcsn",
        kernel: str | Matern = "exponential",
        nugget: Any = 0.0,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        law = choose(FIELDS, field, "field")
        if phi is None:
            raise InputError("phi, the range, is required.")
        if law.skew_name and skew is None:
            raise InputError(f"The {field} field needs skew, its {law.skew_name}.")
        if not law.skew_name and skew is not None:
            raise InputError(f"The {field} field has no skewness: omit skew, or change the field.")
        mu, *scalars = as_floats(mu, sigma, phi, 0.0 if skew is None else skew, nugget)
        points = _checked_sites(sites, np.all(fixed_value(scalars[-1]) == 0))
        tables = FieldTables(law, Sites(points), as_kernel(kernel))
        parameters = [with_length(mu, len(points), "mu"), *scalars, *as_floats(points)]
        return super().dist(parameters, tables=tables, **kwargs)

    def support_point(rv: TensorVariable, size: Any, mu: Any, *rest: Any) -> TensorVariable:
        """Return the location."""
        return pt.full_like(rv, mu)


@_logprob.register(SpatialFieldRV)
def _logp(op: SpatialFieldRV, values: Any, rng: Any, size: Any, *inputs: Any, **kwargs: Any) -> Any:
    return maybe_resize(op.tables.logp(values[0], *inputs[:5]), size)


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
