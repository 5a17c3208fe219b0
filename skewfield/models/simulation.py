"""Drawing data from a model at given parameters."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skewfield.data.columns import as_frame
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.models.families import CountFamily
from skewfield.models.formula_syntax import parse_formula
from skewfield.models.parameters import ALPHA, BETA, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.sites import MAX_DENSE_SITES, Sites


def simulate(
    model: SpatialModel | str,
    parameters: Mapping[str, Any] | None = None,
    data: Any = None,
    coords: Sequence[str] = ("x", "y"),
    *,
    seed: int | np.random.Generator | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Draw a response from a model, with one field over all the rows.

    Parameters
    ----------
    model : SpatialModel or str
        A model, or a formula.
    parameters : dict or Series
        A value for each parameter that is not fixed, such as ``fit.estimates`` or
        ``{"beta": [1, 2], "sigma": 1, "phi": 6, "nugget": 0, "lam": 2.5}``.
    data : DataFrame, optional
        Coordinates, covariates, and any exposure or trials. By default the model's own.
    coords, **options
        With a formula, as for `SpatialModel`. There is a nugget if `parameters` has one.
    seed : int, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        A copy of the rows, with the response, and σw in the column ``latent_field``.

    Examples
    --------
    >>> import skewfield as sf
    >>> sites = {"x": [0, 1, 2, 0], "y": [0, 0, 1, 2]}
    >>> truth = {"beta": [1], "sigma": 1, "phi": 2, "lam": 3}
    >>> list(sf.simulate("n ~ 1", truth, sites, family="poisson", seed=1))
    ['x', 'y', 'n', 'latent_field']
    """
    values = dict({} if parameters is None else parameters)
    if isinstance(model, str):
        options.setdefault("nugget", "nugget" in values)
        model = _with_placeholder(model, as_frame(data), coords, options)
    elif options:
        raise InputError(f"The model already settles {', '.join(options)}.")
    frame, rng = (
        (model.data if data is None else as_frame(data)).copy(),
        np.random.default_rng(seed),
    )
    theta, reader, family = model._parameters.vector(values), model._reader, model._family
    points, site_of = reader.places.points(frame), np.arange(len(frame))
    if family.is_count:
        points, site_of = np.unique(points, axis=0, return_inverse=True)
    if len(points) > MAX_DENSE_SITES:
        raise InputError(
            f"Simulation takes at most {MAX_DENSE_SITES:,} sites, not {len(points):,}."
        )
    correlation = model._correlation(theta, Sites(points).distances)
    field = theta[SIGMA] * model._field.draw(correlation, theta[SKEW], 1, rng)[0, site_of]
    y = reader.trend(frame) @ theta[BETA] + field
    if isinstance(family, CountFamily):
        y = family.draw(reader.sizes(frame), family.rate(y), theta[ALPHA], rng)
    log = reader.log_response
    frame[log.column if log else reader.response_name] = log.to_original(y) if log else y
    frame["latent_field"] = field
    return frame


def _with_placeholder(
    formula: str, frame: pd.DataFrame, coords: Sequence[str], options: dict[str, Any]
) -> SpatialModel:
    """Build a model on a made-up response that every family accepts and no trend reproduces."""
    noise = np.random.default_rng(0).uniform(1, 2, len(frame))
    is_count = options.get("family", "gaussian") != "gaussian"
    placeholder = np.arange(len(frame)) % 2 if is_count else noise
    names = list(parse_formula(formula).response.uses)
    if shared := set(names) & set(coords):
        raise InputError(f"{shared.pop()!r} cannot be both the response and a coordinate.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data show separation", SkewfieldWarning)
        filled = frame.assign(**dict.fromkeys(names, placeholder))
        return SpatialModel(formula, filled, coords, **options)
