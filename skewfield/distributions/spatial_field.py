"""A Gaussian or skew random field at fixed sites."""

import warnings
from functools import wraps
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import _default_transform  # noqa: PLC2701  (PyMC's only hook)
from pytensor.tensor import TensorVariable

from skewfield.covariance import Covariance, Kernel, as_kernel
from skewfield.covariance.extended import covariance_for
from skewfield.distributions.conditional import Conditional, ConditionalLaw
from skewfield.distributions.drawing import LawRV
from skewfield.distributions.field_law import FieldLaw, stacked
from skewfield.distributions.innovations import field_of
from skewfield.distributions.linear_trend import is_uniform
from skewfield.distributions.parameters import as_floats, fixed_value, with_length
from skewfield.distributions.whitening import Whitening
from skewfield.errors import InputError, SkewfieldWarning, name_rows, whole_number
from skewfield.fields import Field, IndependentField, as_field
from skewfield.numerics.jit import Array
from skewfield.parameters import declared_by
from skewfield.solvers.vecchia.graph import Graph
from skewfield.space import MAX_DENSE_SITES, Sites, repeated_rows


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
        The correlation function R, as for `SpatialModel`. With ``Matern()``, give ``nu`` too.
    nugget : tensor_like, (...)
        The share of the variance, in [0, 1), that is independent between sites.
    innovations : unnamed distribution, optional
        In place of `field` and `skew`, any continuous scalar law for z in w = C^(1/2) z, such as
        ``pm.StudentT.dist(nu=nu)``. It is not standardised, so its mean and variance carry into w.
    centered : bool
        For a latent field. If False, samplers move z in place of x, which suits data that say
        little about each site, such as small counts. The model and the trace's x are the same.
    neighbours : int, optional
        Use Vecchia's approximation, with each site conditioned on this many others. It has no
        tables, and lifts the limit of 5,000 sites. It suits a Gaussian field, or an observed one.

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

    @wraps(Continuous.__new__)  # type: ignore[misc]  # So that help() lists the arguments.
    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> TensorVariable:
        """Add the variable to the model."""
        if kwargs.get("observed") is not None and not kwargs.get("centered", True):
            raise InputError("centered=False is for a latent field, and this one is observed.")
        variable = super().__new__(cls, name, *args, **kwargs)
        law = variable.owner.op.law if is_field(variable) else None
        if law and law.graph and not law.field.is_gaussian and kwargs.get("observed") is None:
            warnings.warn(
                "With neighbours, a latent skew field takes an iteration over every site for each "
                "gradient, which is far slower than the dense field below 2,000 sites. "
                "sf.LatticeField is as quick as HSGP at any size.",
                SkewfieldWarning,
                stacklevel=2,
            )
        return variable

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
        *,
        innovations: Any = None,
        centered: bool = True,
        neighbours: int | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        law, given = law_and_values(field, skew, innovations)
        given |= {"sigma": sigma, "phi": phi, "nugget": nugget}
        known = fixed_value(*as_floats(nugget))
        # A `SpatialModel` hands over its own sites, covariance and graph.
        if not isinstance(sites, Sites):
            limit = law.max_vecchia_sites if neighbours else MAX_DENSE_SITES
            sites = Sites(_checked_sites(sites, np.all(known == 0), limit))
        is_built = isinstance(kernel, Covariance)
        covariance: Any = kernel if is_built else covariance_for(as_kernel(kernel), sites)
        if (neighbours or not covariance.is_plain) and not isinstance(law, IndependentField):
            raise InputError(
                f"The {law.name} field cannot have neighbours or nu. Use stationary_csn."
            )
        graph: Any = neighbours
        if not isinstance(graph, Graph | None):
            graph = Graph(sites, covariance, whole_number(graph, "neighbours", least=2), np.ones(1))
        names = [each.name for each in declared_by(covariance, law)]
        scalars = take_scalars(law, names, given, kwargs)
        fixed = None if known is None or known.size > 1 else known.item()
        parameters = [with_length(as_floats(mu)[0], len(sites), "mu"), stacked(scalars)]
        return super().dist(
            parameters, law=FieldLaw(sites, covariance, law, fixed, centered, graph), **kwargs
        )

    def support_point(rv: TensorVariable, size: Any, mu: Any, *rest: Any) -> TensorVariable:
        """Return the location."""
        return pt.full_like(rv, mu)

    @staticmethod
    def conditional(
        name: str,
        field: TensorVariable,
        sites: Any,
        mu: Any = None,
        *,
        joint: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        """Add a field's values at new sites to its model, for ``pm.sample_posterior_predictive``.

        Each new site has the law of the field on the old sites plus that one, as in `Fit.predict`.

        Parameters
        ----------
        name : str
            The new variable's name.
        field : TensorVariable
            An observed or a latent `SpatialField` of the model.
        sites : array_like, (m, d)
            The new coordinates.
        mu : tensor_like, (m,)
            The mean there. It can be omitted if the field's own was a scalar.
        joint : bool
            Whether to join the sites as `Fit.predict_draws` does, which a regional mean needs.
            False draws each by itself, which is enough for a map and much faster for many sites.
        **kwargs
            As for any PyMC variable, such as ``dims``.

        Returns
        -------
        TensorVariable
            A variable that has draws but no density, so add it after sampling.

        Raises
        ------
        InputError
            If `field` is not one whole `SpatialField`, or the sites or `mu` do not match it.

        Examples
        --------
        >>> import pymc as pm, skewfield as sf
        >>> with pm.Model():
        ...     y = sf.SpatialField("y", [[0, 0], [1, 0]], phi=2, skew=3, observed=[0.5, 1.0])
        ...     new = sf.SpatialField.conditional("new", y, [[0, 0], [0, 1]])
        >>> float(pm.draw(new, random_seed=1)[0].round(6))
        0.5
        """
        model = pm.modelcontext(None)
        (law, old_mu, vector) = parts_of(field)
        if field.ndim > 1:
            raise InputError(
                "conditional takes one field, not a batch. Give each its own variable."
            )
        points = checked_points(sites)
        is_latent = field not in model.observed_RVs
        if points.shape[1] != (columns := law.sites.points.shape[1]):
            raise InputError(
                f"The field's sites have {columns} coordinates, not {points.shape[1]}."
            )
        if joint and len(points) > MAX_DENSE_SITES:
            raise InputError(
                f"Joint draws take at most {MAX_DENSE_SITES:,} sites. Try joint=False."
            )
        if mu is None and not is_uniform(old_mu):
            raise InputError("The field's mu varies between sites, so give mu at the new ones.")
        return Conditional(
            name,
            with_length(as_floats(old_mu[0] if mu is None else mu)[0], len(points), "mu"),
            vector,
            (field if is_latent else model.rvs_to_values[field]) - old_mu,
            law=ConditionalLaw(law, points, is_latent, joint),
            **kwargs,
        )


@_default_transform.register(SpatialFieldRV)
def _transform(op: SpatialFieldRV, rv: TensorVariable) -> Whitening | None:
    law = parts_of(rv)[0]
    return None if law.is_centred else Whitening(law)


def is_field(variable: Any) -> bool:
    """Say whether a variable is a `SpatialField`."""
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), SpatialFieldRV)


def parts_of(field: Any) -> tuple[FieldLaw, TensorVariable, TensorVariable]:
    """Return a `SpatialField`'s law, its mu, and its vector of parameters."""
    if not is_field(field):
        raise InputError(
            f"{getattr(field, 'name', field)!r} is not a SpatialField with every value observed, "
            "or none. For model.pymc with a transform, use sf.Fit.from_idata."
        )
    return field.owner.op.law, *field.owner.inputs[-2:]


def law_and_values(field: str | Field, skew: Any, innovations: Any) -> tuple[Field, dict[str, Any]]:
    """Return the law that a user's arguments name, and by name the parameters that they give."""
    if innovations is not None:
        if field != "fcsn" or skew is not None:
            raise InputError("innovations takes the place of field and skew: omit those.")
        return field_of(innovations)
    law = as_field(field)
    if not law.skew_name and skew is not None:
        raise InputError(f"The {law.name} field has no skewness: omit skew, or change the field.")
    return law, {law.skew_name: skew} if law.skew_name else {}


def take_scalars(
    law: Field, names: list[str], given: dict[str, Any], keywords: dict[str, Any]
) -> list[TensorVariable]:
    """Return some parameters by name, removing from `keywords` any that are there."""
    scalars = []
    for name in names:
        if (value := keywords.pop(name, given.get(name))) is None:
            wanted = f"skew, its {name}" if name == law.skew_name else name
            raise InputError(f"The {law.name} field needs {wanted}.")
        scalars += as_floats(value)
    return scalars


def checked_points(sites: Any) -> Array:
    """Return a user's fixed coordinates, with a row for each site."""
    if isinstance(sites, TensorVariable) and (sites := fixed_value(sites)) is None:
        raise InputError("sites must be a fixed array, because the field is tabulated on them.")
    points = np.asarray(sites, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise InputError(f"sites must have a row for each site, but has shape {points.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        raise InputError(f"sites is not finite in {name_rows(bad)}.")
    return points


def _checked_sites(sites: Any, must_differ: Any, limit: int) -> Array:
    if len(points := checked_points(sites)) > limit > 0:
        raise InputError(
            f"{len(points):,} sites is over SpatialField's limit of {limit:,}. Use "
            "neighbours=20, a subsample, or split the region."
        )
    if must_differ and (repeats := repeated_rows(points)).size:
        raise InputError(f"sites repeats a point in {name_rows(repeats)}. Give the field a nugget.")
    return points
