"""A spatial regression or GLMM, declared by a formula."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.geography import is_in_degrees, warn_if_other_crs
from skewfield.errors import InputError, SkewfieldWarning, choose, name_rows
from skewfield.models.coordinates import Coordinates
from skewfield.models.default_priors import PRIOR_SETS, coefficient_priors
from skewfield.models.families import FAMILIES
from skewfield.models.formula_syntax import parse_formula
from skewfield.models.observations import Observations, RowReader
from skewfield.models.parameters import NUGGET, PHI, Parameters, by_label
from skewfield.models.priors import Prior
from skewfield.models.separation import find_separation
from skewfield.models.suspect_rows import warn_of_suspect_rows
from skewfield.numerics.fields import FIELDS
from skewfield.numerics.jit import Array
from skewfield.numerics.kernels import Matern, as_kernel
from skewfield.numerics.sites import MAX_DENSE_SITES, repeated_rows


class SpatialModel:
    """A trend plus a Gaussian or skew random field, η = Xβ + σw.

    A continuous response is η itself. Counts are independent given η, and rows at one site share
    one value of w. The data are checked here, before anything is compiled.

    Parameters
    ----------
    formula : str
        Such as ``"log(zinc) ~ sqrt(dist) + C(soil)"``.
    data : DataFrame
        From pandas, Polars or GeoPandas, whose points become the columns x and y.
        Rows whose response is missing are left out of the fit, with a warning.
    coords : sequence of str
        One to three coordinate columns.
    family : {"gaussian", "poisson", "binomial", "negative_binomial"}
        "gaussian" stands for any continuous response.
    field : {"fcsn", "gaussian", "stationary_csn", "csn"}
        The law of w.
    kernel : {"exponential", "matern32", "matern52"} or Matern
        The correlation function.
    nugget : bool, optional
        Whether a share of the variance is independent between sites. By default it is for a
        continuous response, and not for counts.
    exposure, trials : str, optional
        The column that holds each row's exposure, or its number of trials. Both default to 1.
    lonlat : bool
        Whether `coords` are longitude and latitude. Distances are then chords, in kilometres.
    crs : str, optional
        The coordinates' reference system, such as "EPSG:28992", to be written with rasters. By
        default a GeoDataFrame's own.
    priors : dict, optional
        A `Prior`, or a number to fix it at, for any of "beta", "beta[term]", "sigma", "phi",
        "nugget", "lam", "gamma" and "alpha". The rest get defaults that scale with the data.

    Attributes
    ----------
    data : DataFrame
        A copy of the columns that the model uses, with every row.
    terms : list of str
        The names of the coefficients.
    missing_rows : Index
        The labels of the rows that have no response.

    Examples
    --------
    >>> import skewfield as sf
    >>> model = sf.SpatialModel("zinc ~ sqrt(dist)", sf.datasets.load("meuse"), coords=("x", "y"))
    >>> list(model.priors)
    ['beta[Intercept]', 'beta[sqrt(dist)]', 'sigma', 'phi', 'nugget', 'lam']
    """

    citation: str | None = None
    _prior_set = "general"
    _may_swap_coords = True

    def __init__(
        self,
        formula: str,
        data: Any,
        coords: Sequence[str] = ("x", "y"),
        *,
        family: str = "gaussian",
        field: str = "fcsn",
        kernel: str | Matern = "exponential",
        nugget: bool | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        lonlat: bool = False,
        crs: str | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.field = formula, family, field
        self.exposure, self.trials = exposure, trials
        self.kernel = as_kernel(kernel)
        self._family, self._field = (
            choose(FAMILIES, family, "family"),
            choose(FIELDS, field, "field"),
        )
        self._given_priors = dict(priors or {})
        self.nugget = self._has_nugget(nugget)
        parsed, places = parse_formula(formula), Coordinates.of(coords, lonlat)
        places = places.longitude_first() if self._may_swap_coords else places
        self.coords, self.lonlat = places.names, places.lonlat

        frame, size = columns.as_frame(data), self._size_column()
        used = [*parsed.response.uses, *parsed.trend.uses, *self.coords, *([size] if size else [])]
        self._table = frame.copy()
        self.data = columns.select(frame, dict.fromkeys(used))
        self._is_observed = self.data[list(parsed.response.uses)].notna().all(axis=1).to_numpy()
        self.missing_rows = self.data.index[~self._is_observed]
        observed = self.data[self._is_observed]
        if len(observed) < 2:
            raise InputError(f"A model needs two rows with a response; there are {len(observed)}.")

        self._reader = RowReader(parsed, places, self._family, size, observed)
        self._observed = Observations(self._reader, observed)
        self._observed.check_informative()
        own_crs = columns.crs_of(frame, raw := places.raw(frame))
        if lonlat and is_in_degrees(own_crs) is False:  # The table has been converted since.
            own_crs = None
        self.crs = str(crs) if crs else own_crs or ("EPSG:4326" if lonlat else None)
        warn_if_other_crs("The rows", own_crs, "crs puts them", self.crs, raw)
        self.terms = self._reader.design.names
        self._parameters = Parameters(self.terms, self._field, self._resolve_priors())
        self._check_repeats()
        warn_of_suspect_rows(self._reader, self._observed, frame[self._is_observed])
        self._separation = find_separation(self._observed, self._family, self._parameters)
        if self._separation:
            message = f"{self._separation} Only the prior bounds its coefficient."
            warnings.warn(message, SkewfieldWarning, stacklevel=2)
        places.hint_at_degrees(self._observed.sites.points, self.crs)
        if len(self.missing_rows):
            warnings.warn(
                f"The response is missing in {name_rows(self.missing_rows)}, which the fit leaves "
                "out. fit.predict() with no arguments predicts it there.",
                SkewfieldWarning,
                stacklevel=2,
            )

    @property
    def priors(self) -> dict[str, Prior | float]:
        """Each parameter's prior or fixed value, defaults included."""
        return dict(self._parameters.priors)

    @cached_property
    def pymc(self) -> Any:
        """The same model as a ``pymc.Model``."""
        from skewfield.models.pymc_model import build_pymc_model

        self._check_size(MAX_DENSE_SITES, "a PyMC model")
        self._pymc_parts = _parts(built := build_pymc_model(self))
        return built

    def __repr__(self) -> str:
        sites, rows = len(self._observed.sites), len(self._observed.y)
        unit = "chordal kilometres" if self.lonlat else f"the units of {', '.join(self.coords)}"
        lines = [
            f"SpatialModel: {self.formula}",
            f"  {self.family if self._family.is_count else 'continuous'} response, {rows:,} rows "
            f"at {sites:,} sites",
            f"  {self.field} field, {self.kernel} kernel, {'a' if self.nugget else 'no'} nugget; "
            f"phi is in {unit}",
        ]
        if len(self.missing_rows):
            lines.append(f"  left out, for want of a response: {name_rows(self.missing_rows)}")
        lines += ["Priors:"] + [
            f"  {label} ~ {prior}" if isinstance(prior, Prior) else f"  {label} = {prior:g} (fixed)"
            for label, prior in self.priors.items()
        ]
        return "\n".join(lines + ([f"After {self.citation}"] if self.citation else []))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "pymc"}

    def _settings(self) -> dict[str, Any]:
        """Return the arguments, other than data and priors, that would rebuild this model."""
        names = "formula coords family field kernel nugget exposure trials lonlat crs"
        return {name: getattr(self, name) for name in names.split()}

    def _on(self, data: pd.DataFrame) -> "SpatialModel":
        """Return the same model on other rows, without repeating its warnings."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SkewfieldWarning)
            return type(self)(data=data, priors=self._given_priors, **self._settings())

    def _correlation(self, theta: Array, distances: Array | None = None) -> Array:
        """Return C at a parameter vector, for the fitted sites unless given others' distances."""
        distances = self._observed.sites.distances if distances is None else distances
        correlation = (1 - theta[NUGGET]) * self.kernel(distances, theta[PHI])
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def _has_nugget(self, nugget: bool | None) -> bool:
        if nugget not in (None, True, False):
            raise InputError("nugget is True, False or None. To fix it: priors={'nugget': 0.1}.")
        given = self._given_priors.get("nugget")
        if nugget is None:
            return given is not None or not self._family.is_count
        if not nugget and given is not None and given != 0:
            raise InputError("nugget=False contradicts the prior given for the nugget. Drop one.")
        return bool(nugget)

    def _size_column(self) -> str | None:
        given = {"exposure": self.exposure, "trials": self.trials}
        for name, column in given.items():
            if column is not None and name != self._family.size_name:
                able = " or ".join(f.name for f in FAMILIES.values() if f.size_name == name)
                raise InputError(f"{name} goes with the {able} family, not with {self.family}.")
            if not isinstance(column, str | None):
                raise InputError(f"{name} takes the name of a column.")
        return self.exposure or self.trials

    def _resolve_priors(self) -> dict[str, Any]:
        observed = self._observed
        others = PRIOR_SETS[self._prior_set](observed.sites, observed.scales)
        names = ["sigma", "phi", self.nugget and "nugget", self._field.skew_name]
        names.append(self._family.has_alpha and "alpha")
        priors = coefficient_priors(observed.design, self.terms, observed.scales)
        priors |= {name: others[name] for name in names if name}
        given = {k: v for k, v in self._given_priors.items() if self.nugget or k != "nugget"}
        return priors | by_label(given, self.terms, list(priors))

    def _check_repeats(self) -> None:
        if self._parameters.is_free(NUGGET) or self._parameters.fixed[NUGGET] > 0:
            return
        if (repeats := repeated_rows(self._observed.sites.points)).size:
            raise InputError(
                f"Sites are repeated in {name_rows(self._observed.index[repeats])}, which a field "
                "with no nugget cannot fit. Remove any row that was entered twice. For true "
                "replicates, use nugget=True or average them."
            )

    def _warn_if_pymc_edited(self) -> None:
        if "pymc" in self.__dict__ and _parts(self.pymc) != self._pymc_parts:
            warnings.warn(
                "model.pymc has been edited, and this fit does not see the edits. To use them, "
                "call pm.sample(model=model.pymc).",
                SkewfieldWarning,
                stacklevel=4,
            )

    def _check_size(self, limit: int, method: str) -> None:
        if (sites := len(self._observed.sites)) > limit:
            instead = "Fit a subsample, or split the region."
            raise InputError(
                f"{sites:,} sites is over the limit of {limit:,} for {method}. {instead}"
            )


def _parts(built: Any) -> list[int]:
    """Identify the variables and potentials that make up a PyMC model's density."""
    return [id(v) for v in (*built.basic_RVs, *built.potentials, *built.rvs_to_values.values())]
