"""A spatial regression or GLMM, declared by a formula."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from skewfield.covariance import Kernel
from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.fields import Field
from skewfield.models.conventions import Conventions
from skewfield.models.coordinates import Coordinates
from skewfield.models.settings import Settings
from skewfield.models.specification import Specification
from skewfield.parameters import Prior
from skewfield.responses import Response, Transformed
from skewfield.terms.own import Term, checked_terms


class SpatialModel:
    """A trend plus a Gaussian or skew random field, η = Xβ + σw.

    A continuous response is η itself. Counts are independent given η, and rows at one site share
    one value of w. The data are checked here, before anything is compiled.

    Parameters
    ----------
    formula : str
        Such as ``"log(zinc) ~ sqrt(dist) + C(soil)"``. ``(1|lab)`` adds a random intercept for each
        level of a column, and ``offset(...)`` a term whose coefficient is 1. Beside a Gaussian
        field, ``field(1)`` adds another over the places alone, and ``field(x)`` one times x.
        ``s(x)`` is a smooth, ``rw(t)`` a random walk, ``ar1(t, by=hole)`` an autoregression,
        ``(x|lab)`` a correlated intercept and slope, and ``areal(district)`` is BYM2.
    data : DataFrame
        From pandas, Polars or GeoPandas, whose points become the columns x and y.
        Rows whose response is missing are left out of the fit, with a warning.
    coords : sequence of str
        One to three coordinate columns.
    family : str
        "gaussian" stands for any continuous response that is the field itself. Counts are
        "poisson", "binomial" or "negative_binomial". "gamma" and "tweedie" are amounts with a log
        link, and a Tweedie amount can be exactly zero. "beta" is a share. Zeros have a model of
        their own in "hurdle_gamma", "hurdle_lognormal", "hurdle_poisson",
        "hurdle_negative_binomial", "zero_inflated_poisson" and "zero_inflated_negative_binomial".
    field : {"fcsn", "gaussian", "stationary_csn", "csn", "nig", None}
        The law of w. "nig" has heavy tails as well as skewness. None gives the baseline with no
        field, whose ``sigma`` is a continuous response's own sd. It needs no coordinates, and uses
        any that the table has only to place its maps.
    kernel : str or Kernel
        The correlation function: "exponential", "matern32", "matern52", "spherical",
        "squared_exponential", a `Matern`, or your own `Kernel`. ``Matern()`` estimates ``nu``.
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
        "nugget", "lam", "gamma", "skew", "tail", "power", "power_low", "power_high", "alpha",
        "nu", "angle", "ratio", "phi_time" and "sd[column]". The rest get defaults that scale with
        the data.
    transform : {"boxcox", "two_power"}, optional
        Model a transform of a positive response, and estimate its ``power``; or a ``power_low``
        and a ``power_high``, one for each tail. Predictions, thresholds and scores stay in the
        response's own units.
    censored : str, optional
        A column that marks the rows whose response is only a limit: True, 1, "U", "left" or "<" if
        the value is below it, and "right" or ">" if above. Beside -1, a 1 means above. Cells such
        as "<0.5", "0.5 U" and "ND (0.5)" need no such column.
    zeros : bool
        Whether exact zeros are a point mass, as in rainfall. Predictions then gain ``p_zero``.
    anisotropic : bool
        Whether the range depends on direction, with the parameters ``angle`` and ``ratio``.
    time : str, optional
        A column of numbers or dates. Correlation then fades in time too, over ``phi_time``.
    neighbours : int, optional
        Use Vecchia's approximation, with each site conditioned on this many others. By default the
        model is exact up to 5,000 sites, and has 20 neighbours beyond.
    time_format : {"day_first", "month_first", "number"}, optional
        How to read `time` where the column itself does not show, as with 01/04/2024 or 20240331.
    detection_limit : str or float, optional
        A column of each row's limit, or one limit for all. It serves the rows that are undetected
        and give no limit of their own, such as "ND".
    errors : str, optional
        A column of each row's known sd, in the response's own units, on top of the nugget.
        Predictions leave that error out, unless the new rows have the column too.
    extra_terms : sequence of Term
        Terms of your own, to add to those of the formula.
    lattice : int, optional
        Put the field's innovations on a lattice with this many nodes along each axis, as
        `LatticeField` does. Samplers then fit a skew field to counts at any number of sites.
    link : {"logit", "probit", "cloglog"}, optional
        For the binomial family.
    zero_formula : str, optional
        Such as ``"~ depth"``, for the log odds of a zero. A hurdle has the main part's terms by
        default, and a field of its own. Zero inflation has ``"~ 1"``, and takes covariates only.
        The labels are the main part's with ``zero_`` in front.
    adjacency : DataFrame, polygons, libpysal graph or path-like, optional
        Which areas of ``areal(column)`` are neighbours. A table has two columns of labels, and
        pairs an island with itself. Polygons are labelled by that column, or by their index.

    Attributes
    ----------
    data : DataFrame
        A copy of the columns that the model uses, with every row.
    terms : list of str
        The names of the coefficients.
    missing_rows : Index
        The labels of the rows that have no response.

    Raises
    ------
    InputError
        If the formula, the data or a setting cannot be used. The message names any rows at fault.

    References
    ----------
    Diggle and Ribeiro (2007), Model-based Geostatistics.

    Examples
    --------
    >>> import skewfield as sf
    >>> model = sf.SpatialModel("zinc ~ sqrt(dist)", sf.datasets.load("meuse"), coords=("x", "y"))
    >>> list(model.priors)
    ['beta[Intercept]', 'beta[sqrt(dist)]', 'sigma', 'phi', 'nugget', 'lam']
    """

    citation: str | None = None
    _is_from_paper = False
    _may_swap_coords = True
    _conventions: Conventions | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        coords: Sequence[str] = ("x", "y"),
        *,
        family: str | Response = "gaussian",
        field: str | Field | None = "fcsn",
        kernel: str | Kernel = "exponential",
        nugget: bool | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        lonlat: bool = False,
        crs: str | None = None,
        priors: Mapping[str, Any] | None = None,
        transform: str | None = None,
        censored: str | None = None,
        zeros: bool = False,
        anisotropic: bool = False,
        time: str | None = None,
        neighbours: int | None = None,
        time_format: str | None = None,
        detection_limit: str | float | None = None,
        errors: str | None = None,
        extra_terms: Sequence[Term] = (),
        lattice: int | None = None,
        link: str | None = None,
        zero_formula: str | None = None,
        adjacency: Any = None,
    ) -> None:
        places = Coordinates.of(coords, lonlat, is_optional=field is None)
        coords = (places.longitude_first() if self._may_swap_coords else places).names
        self.censored = censored
        self.errors = errors
        self.detection_limit = detection_limit
        self.zeros = bool(zeros)
        self.anisotropic = bool(anisotropic)
        self.time = time
        settings = Settings(
            formula=formula,
            coords=coords,
            family=family,
            field=field,
            kernel=kernel,
            nugget=nugget,
            exposure=exposure,
            trials=trials,
            lonlat=lonlat,
            crs=crs,
            transform=transform,
            censored=censored,
            zeros=self.zeros,
            anisotropic=self.anisotropic,
            time=time,
            neighbours=neighbours,
            time_format=time_format,
            detection_limit=detection_limit,
            errors=errors,
            extra_terms=checked_terms(() if extra_terms is None else extra_terms),
            lattice=lattice,
            link=link,
            zero_formula=zero_formula,
            adjacency=adjacency,
        )
        model = Specification(settings, data, priors or {}, self._is_from_paper, self._conventions)
        self._specification = model
        self.formula = formula
        self.coords = settings.coords
        self.lonlat = settings.lonlat
        self.crs = settings.crs
        self.family = model.response.name
        self.field = model.field.name if model.has_field else None
        self.kernel = model.kernel
        self.nugget = settings.nugget
        self.exposure = exposure
        self.trials = trials
        self.data = model.frame
        self.terms = model.coefficients
        self.transform = transform
        self.neighbours = model.neighbours
        self.lattice = lattice
        self.link = link
        self.zero_formula = zero_formula
        self.missing_rows = self.data.index[~model.is_observed]

    @property
    def priors(self) -> dict[str, Prior | float]:
        """Each parameter's prior or fixed value, defaults included."""
        return self._specification.priors

    @cached_property
    def pymc(self) -> Any:
        """The same model as a ``pymc.Model``. `skewfield.fit` does not see edits to it."""
        from skewfield.models.pymc_model import build_pymc_model

        self._pymc_parts = _parts(built := build_pymc_model(self._specification))
        return built

    def __repr__(self) -> str:
        model = self._specification
        unit = "chordal kilometres" if self.lonlat else f"the units of {', '.join(self.coords)}"
        family = self.family.replace("gaussian", "continuous")
        rows = f"  {family} response, {len(model.data.y):,} rows"
        lines = [f"SpatialModel: {self.formula}", f"{rows}, and no field"]
        if model.has_field:
            nugget = "a nugget" if self.nugget else "no nugget"
            lines[1:] = [
                f"{rows} at {len(model.sites):,} sites",
                f"  {self.field} field, {self.kernel} kernel, {nugget}; phi is in {unit}",
            ]
        extras = ["anisotropic"] * self.anisotropic
        extras += [f"changing with {self.time}"] * bool(self.time and model.has_field)
        extras += [f"on {model.lattice.describe()}"] if model.lattice else []
        extras += [term.in_brief for term in model.terms]
        extras += [f"known errors in {self.errors}"] * bool(self.errors)
        lines += [f"  {'; '.join(extras)}"] * bool(extras)
        if model.zero_formula:
            lines.append(f"  the log odds of a zero ~{model.zero_formula.partition('~')[2]}")
        if self.neighbours:
            lines.append(f"  Vecchia's approximation, with {self.neighbours} neighbours")
        if isinstance(model.response, Transformed):
            lines.append(f"  the trend and the field describe its {model.response.title} transform")
        if model.reader.censoring and model.data.hidden.size:
            lines.append(f"  {model.reader.censoring.describe(model.observed_frame)}")
        if len(self.missing_rows):
            lines.append(f"  left out, for want of a response: {name_rows(self.missing_rows)}")
        lines += ["Priors:"] + [
            f"  {label} ~ {prior}" if isinstance(prior, Prior) else f"  {label} = {prior:g} (fixed)"
            for label, prior in self.priors.items()
        ]
        return "\n".join(lines + ([f"After {self.citation}"] if self.citation else []))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "pymc"}


class SavedModel(SpatialModel):
    """A model that reads its table by the conventions that it was saved with."""

    _may_swap_coords = False  # The draws belong to the order that was fitted.

    def __init__(self, conventions: Conventions, **arguments: Any) -> None:
        self._conventions = conventions
        super().__init__(**arguments)


def specification_of(model: SpatialModel) -> Specification:
    """Return what the package works on, behind the class that users see."""
    if not isinstance(model, SpatialModel):
        raise InputError(f"Expected a SpatialModel, not {type(model).__name__}.")
    return vars(model)["_specification"]


def is_pymc_edited(model: SpatialModel) -> bool:
    """Say whether anything has been added to the density of `model.pymc`."""
    return "pymc" in vars(model) and _parts(model.pymc) != vars(model)["_pymc_parts"]


def warn_if_pymc_edited(model: SpatialModel) -> None:
    """Say that a fit will not see what has been added to `model.pymc`."""
    if is_pymc_edited(model):
        warnings.warn(
            "model.pymc has been edited, and this fit does not see the edits. To use them, call "
            "pm.sample(model=model.pymc), and then sf.Fit.from_idata.",
            SkewfieldWarning,
            stacklevel=4,
        )


def _parts(built: Any) -> list[int]:
    """Identify the variables and potentials that make up a PyMC model's density."""
    return [id(v) for v in (*built.basic_RVs, *built.potentials, *built.rvs_to_values.values())]
