"""Drawing data from a model at given parameters."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from skewfield.data.columns import as_frame, spelling
from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.formula.expressions import Expression
from skewfield.formula.syntax import parse_formula
from skewfield.models.observations import RowReader
from skewfield.models.response_scale import response_scale
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.models.zero_parts import PREFIX, split_by_part
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.zero_inflated import ZeroInflated
from skewfield.solvers.simulation import solver_for_draws
from skewfield.space import MAX_DENSE_SITES, Sites, distinct_rows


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

    Terms get new effects. Above 5,000 sites the field is Vecchia's, by default with 30 neighbours.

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
        A copy of the rows, with the response, and σw in the column ``latent_field``. A row that
        has a limit keeps it, and is censored again if its draw lies beyond.

    Raises
    ------
    InputError
        If a parameter is missing or out of bounds, or the response cannot be undone.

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
    source = specification_of(model)
    rng = np.random.default_rng(seed)
    frame = (model.data if data is None else as_frame(data)).copy()
    reader = source.reader
    truth, zero_truth = _read_truth(source, values)
    reader.require_inverse("Simulation")
    eta, shown = simulated_predictor(source, frame, truth, rng)
    y = source.response.draw(eta, reader.sizes(frame), truth.response, rng)
    if (presence := simulated_presence(source, frame, truth, zero_truth, rng)) is not None:
        y = y * (rng.random(len(y)) < presence)
    y = _in_own_units(
        reader,
        np.maximum(y, reader.zeros.limit - 1e-9) if reader.zeros and reader.inverse else y,
        frame.index,
    )
    recorded = (
        reader.censoring.record(frame, y) if reader.censoring else {reader.response_columns[0]: y}
    )
    for name, column in recorded.items():
        frame[spelling(frame, name)] = column
    return frame.assign(**shown)


def _read_truth(model: Specification, given: dict[str, Any]) -> tuple[Values, Values | None]:
    """Return the main part's values, and those of a hurdle's zero part."""
    if model.reader.inflation:
        given = model.reader.inflation.spread(given)
    if not model.zero_part:
        return model.parameters.read(given), None
    main, zero = split_by_part(given)
    try:
        zero_truth = model.zero_part.parameters.read(zero)
    except InputError as error:
        raise InputError(f"In the zero part, whose labels start with {PREFIX}: {error}") from error
    return model.parameters.read(main), zero_truth


def simulated_presence(
    model: Specification,
    frame: pd.DataFrame,
    truth: Values,
    zero_truth: Values | None,
    rng: np.random.Generator,
) -> Array | None:
    """Return each row's chance of escaping a zero part, if there is one, with any new field."""
    if isinstance(model.response, ZeroInflated):
        return model.response.presence(model.reader.zero_design_at(frame), truth.response)
    if zero_truth is None:
        return None
    return expit(-simulated_predictor(model.zero_part, frame, zero_truth, rng)[0])


def simulated_predictor(
    model: Specification, frame: pd.DataFrame, truth: Values, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Draw η at some rows, with new fields and effects. Also return the columns that show them."""
    field = _main_field(model, frame, truth, rng)
    eta = model.reader.design_at(frame) @ truth.beta[: model.effect_span.start] + field
    shown = {"latent_field": field} if model.has_field else {}
    for term, own in model.terms.with_own(truth):
        added, its_columns = term.simulate(frame, own, model.settings.neighbours, rng)
        eta += added
        shown = its_columns | shown
    if model.settings.errors:
        eta += rng.normal(0, model.modelled_errors(frame, eta, truth))
    return eta, shown


def _main_field(
    model: Specification, frame: pd.DataFrame, truth: Values, rng: np.random.Generator
) -> Array:
    """Draw σw at each row. With no field, that is a continuous response's own noise."""
    if not model.has_field:
        return np.zeros(len(frame)) if model.has_counts else rng.normal(0, truth.sigma, len(frame))
    points = model.reader.places.points(frame)
    if model.lattice:
        return model.lattice.simulate(points, frame.index, truth, rng)
    site_of = np.arange(len(frame))
    if model.has_counts:
        first, site_of = distinct_rows(points)
        points = points[first]
    if len(points) > (limit := max(model.field.max_vecchia_sites, MAX_DENSE_SITES)):
        raise InputError(f"Simulation takes at most {limit:,} sites, not {len(points):,}.")
    sites = Sites(points, model.sites.has_time)
    solver = solver_for_draws(sites, model.covariance, truth.covariance, model.settings.neighbours)
    factor = solver.at(truth.covariance, with_gradient=False)
    return truth.sigma * model.field.draw(factor, truth.law, 1, rng)[0, site_of]


def _in_own_units(reader: RowReader, z: Array, rows: pd.Index) -> Array:
    """Undo the formula's transformation of the response."""
    if (inverse := reader.inverse) is None:
        return z
    y = inverse.to_original(z)
    if (beyond := (z < inverse.reach[0]) | (z > inverse.reach[1])).any():
        problem = (
            f"The draw of {reader.response_name} lies where no value of {inverse.column!r} could "
            f"put it, in {name_rows(rows[beyond])}."
        )
        if not np.isfinite(y).all():
            raise InputError(f"{problem} Use a smaller sigma, or a logarithm.")
        warnings.warn(f"{problem} They hold the column's limit.", SkewfieldWarning, stacklevel=3)
    if reader.family.is_whole and np.allclose(y, np.rint(y), rtol=1e-10):
        return np.rint(y).astype(np.int64)
    return y


def _with_placeholder(
    formula: str, frame: pd.DataFrame, coords: Sequence[str], options: dict[str, Any]
) -> SpatialModel:
    """Build a model on a made-up response that every family accepts and no trend reproduces."""
    response = parse_formula(formula).response
    expression = next(iter(response.expressions.values()))
    names = list(response.uses)
    if options.get("field", "fcsn") is not None and (shared := set(names) & set(coords)):
        raise InputError(f"{shared.pop()!r} cannot be both the response and a coordinate.")
    if options.get("censored") or options.get("detection_limit") is not None:
        raise InputError("Limits come from data. Simulate from a model instead.")
    if options.get("transform") or (options.get("zeros") and not expression.is_column):
        raise InputError("A transform takes its scale from data. Simulate from a model instead.")
    is_count = options.get("family", "gaussian") != "gaussian"
    if len(names) > 1 or expression.learns or (is_count and not expression.is_column):
        raise InputError(
            f"Simulation from a formula cannot undo {expression.label}. Simulate a plain column, "
            "and transform that."
        )
    placeholder: Array = np.arange(len(frame)) % 2
    if options.get("family") == "gamma":
        placeholder = placeholder + 1
    elif options.get("family") == "beta":
        placeholder = (placeholder + 1) / 3
    elif str(options.get("family")).startswith("hurdle"):
        placeholder = np.arange(len(frame)) % 3
    if not is_count:
        noise = np.random.default_rng(0).uniform(1, 2, len(frame))
        tried = (sign * size * noise for sign in (1, -1) for size in (1, 0.4, 1e2, 1e4, 1e6))
        placeholder = next((y for y in tried if _is_invertible(expression, y)), noise)
    with warnings.catch_warnings():
        for about_the_placeholder in (
            "(In the zero part: )?The data show separation",
            "The same observation",
        ):
            warnings.filterwarnings("ignore", about_the_placeholder, SkewfieldWarning)
        filled = frame.assign(**{spelling(frame, names[0]): placeholder})
        return SpatialModel(formula, filled, coords, **options)


def _is_invertible(expression: Expression, y: Array) -> bool:
    return expression.is_column or response_scale(expression, y) is not None
