"""Choosing a transform and a field from the data."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from skewfield.data import columns
from skewfield.errors import InputError, SkewfieldWarning, suggest
from skewfield.fields import FIELDS
from skewfield.inference.methods import (
    METHODS,
    check_method,
    fit_quietly,
    option_names,
    resolve_seed,
)
from skewfield.models.formula_syntax import parse_formula
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.reuse import forget, reusing
from skewfield.results.check.checks import warn_of
from skewfield.results.check.misfit import misfits
from skewfield.results.comparison import ranking
from skewfield.results.fit import Fit, record_of
from skewfield.results.score.loo import LeaveOneOut

CANDIDATE_FIELDS = ("gaussian", "fcsn", "nig")
NEGLIGIBLE = 2.0
"""A gap in elpd, in nats, that is not worth another parameter."""
_SHORT_RUN = {"draws": 400, "tune": 300}
_SCORED_DRAWS = 400
_FAR = 20.0
_ROUGH_RHAT = 1.05
_PILE = 0.05  # The share of exact zeros that rounding alone would hardly give.
_OPTIONAL = {"power", *(each.name for field in FIELDS.values() for each in field.parameters)}


@dataclass(frozen=True, repr=False)
class Choice:
    """The result of `choose`.

    Attributes
    ----------
    name : str
        The chosen candidate, such as "boxcox nig".
    table : DataFrame
        A row for each candidate, best first: the columns of `compare`, from 400 of its draws; the
        number of ``parameters``; and a ``note`` that marks the choice or says why one was left out.
    fits : dict of str to Fit
        Every candidate that was fitted, by name.
    """

    name: str
    table: pd.DataFrame
    fits: dict[str, Fit]

    @property
    def best(self) -> Fit:
        """The chosen fit."""
        return self.fits[self.name]

    def in_words(self) -> str:
        """Return the ranking as a paragraph."""
        ranked, others = (self.table[self.table["elpd"].isna() == k] for k in (False, True))
        top = ranked.index[0]
        gap = -ranked["elpd_diff"][self.name]
        words = f"Of {len(ranked)} models compared by predicting each row from the rest, "
        words += f"{_spelt(top)} did best"
        if self.name != top:
            words += f". But {_spelt(self.name)} is simpler and only {gap:.1f} nats behind,"
        words += " and was chosen."
        behind = [
            f"{_spelt(name)} by {-row.elpd_diff:.1f} ± {row.dse:.1f}"
            for name, row in ranked.iloc[1:].drop(self.name, errors="ignore").iterrows()
        ]
        words += f" Behind the best, in nats, were {'; '.join(behind)}." if behind else ""
        return " ".join([words, *(f"{name} was {note}" for name, note in others["note"].items())])

    def __repr__(self) -> str:
        shown = self.table[["elpd", "elpd_diff", "dse", "rmse", "coverage", "unreliable"]].dropna()
        return f"{shown.to_string(float_format='{:.2f}'.format)}\n{self.in_words()}"


def _spelt(name: Any) -> str:
    transform, _, field = str(name).rpartition(" ")
    return f"the {field} field" + (" with a Box-Cox transform" if transform else "")


def choose(
    formula: str,
    data: Any,
    coords: Sequence[str] = ("x", "y"),
    *,
    method: str = "nuts",
    method_options: dict[str, Any] | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Choice:
    """Fit the Gaussian, FCSN and NIG fields, with and without Box-Cox, and keep the best.

    Candidates are ranked by leave-one-out on the response's own scale. One with fewer parameters is
    kept instead if it is within 2 nats of the best, and fails no more tests against the data. Those
    that do not apply or do not converge are left out, with the reason.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`. Giving ``field`` or ``transform`` settles that half of the choice.
        A prior applies to the candidates that have its parameter. If a twentieth of a non-negative
        response is exactly zero, ``zeros`` is True unless you give it.
    method : str
        As for `fit`. A likelihood method's scores flatter the candidates with more parameters.
    method_options : dict, optional
        Its options. By default samplers run 400 draws a chain. A candidate that has not then
        converged is run in full, unless it is over 20 nats behind with R-hat under 1.05.
    seed, progress
        As for `fit`.

    Returns
    -------
    Choice
        The ``best`` fit, a ``table`` that ranks the candidates, and all their ``fits``.

    Raises
    ------
    InputError
        If no candidate applies to the data.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> sf.choose("zinc ~ sqrt(dist)", meuse, field="gaussian", method="ml").name
    'boxcox gaussian'
    """
    found = candidates(formula, data, coords, method, method_options or {}, **options)
    choice = rank(*found, method, method_options or {}, seed, progress)
    warn_of(choice.best.check(), f"The chosen fit, {choice.name},")
    return choice


def candidates(
    formula: str,
    data: Any,
    coords: Any,
    method: str,
    method_options: dict[str, Any],
    **options: Any,
) -> tuple[dict[str, SpatialModel], dict[str, str]]:
    """Return the models that apply, and for each of the others the reason."""
    fields = [options.pop("field")] if "field" in options else CANDIDATE_FIELDS
    transforms = [options.pop("transform")] if "transform" in options else (None, "boxcox")
    priors = dict(options.pop("priors", None) or {})
    reasons = {}
    models: dict[str, SpatialModel] = {}
    if "zeros" not in options:
        options["zeros"] = _has_pile_of_zeros(formula, data, method, options)
    for transform, field in ((t, f) for t in transforms for f in fields):
        law = FIELDS.get(field, field)
        name = f"{transform or ''} {getattr(law, 'name', law)}".strip()
        own = {each.name for each in getattr(law, "parameters", ())} | {transform and "power"}
        applicable = {k: prior for k, prior in priors.items() if k in own or k not in _OPTIONAL}
        try:
            if transform and len(transforms) > 1 and {"beta", "beta[Intercept]"} & set(priors):
                raise InputError("The prior for the intercept would mean something else under it.")
            with warnings.catch_warnings():  # What there is to say of the data is said once.
                if models:
                    warnings.simplefilter("ignore", SkewfieldWarning)
                model = SpatialModel(
                    formula,
                    data,
                    coords,
                    field=field,
                    transform=transform,
                    priors=applicable,
                    **options,
                )
            check_method(model, method, method_options)
            models[name] = model
        except InputError as error:
            reasons[name] = str(error)
    if not models:
        raise InputError(next(iter(reasons.values())))
    known = {"beta", *(label for model in models.values() for label in model.priors)}
    if unused := sorted(priors.keys() & _OPTIONAL - known):
        raise InputError(f"No candidate has a parameter {unused[0]!r}. {suggest(unused[0], known)}")
    return models, reasons


def _has_pile_of_zeros(formula: str, data: Any, method: str, options: dict[str, Any]) -> bool:
    """Say whether the candidates should give zeros a point mass, and warn of the pile."""
    name, *others = parse_formula(formula).response.uses
    if others or options.get("family", "gaussian") != "gaussian":
        return False
    values = pd.to_numeric(
        columns.select(columns.as_frame(data), [name])[name], errors="coerce"
    ).dropna()
    if (count := (values == 0).sum()) < max(3, _PILE * len(values)) or (values < 0).any():
        return False
    is_able = method in METHODS and "censoring" in METHODS[method].allows
    cure = "Every candidate has zeros=True." if is_able else "A sampler could fit zeros=True."
    message = f"{name!r} is exactly zero in {count:,} of {len(values):,} rows, and never negative."
    warnings.warn(f"{message} {cure}", SkewfieldWarning, stacklevel=4)
    return is_able


def rank(
    models: dict[str, SpatialModel],
    reasons: dict[str, str],
    method: str,
    options: dict[str, Any],
    seed: int | None,
    progress: bool,
) -> Choice:
    """Fit and score the candidates, with their tables shared."""
    seed = resolve_seed(seed)
    notes = {k: f"left out: {why}" for k, why in reasons.items()}
    is_sampler = "tune" in option_names(method) and "draws" not in options
    fits = dict[str, Fit]()
    scored = dict[str, LeaveOneOut]()
    short = set[str]()

    def run(name: str, settings: dict[str, Any]) -> None:
        fits[name] = fit_quietly(models[name], method, seed=seed, progress=progress, **settings)
        scored[name] = LeaveOneOut(record_of(fits[name]), progress, _SCORED_DRAWS)

    def kept() -> dict[str, LeaveOneOut]:
        # If none converged, the best of them still says most, and its check says the rest.
        return {k: v for k, v in scored.items() if fits[k].converged or k in short} or scored

    try:
        with reusing():
            for name in models:
                run(name, _SHORT_RUN | options if is_sampler else options)
            short = {name for name in models if is_sampler and not fits[name].converged}
            while contenders := [k for k in sorted(short) if not _is_far_behind(scored[k], kept())]:
                short.remove(contenders[0])
                run(contenders[0], options)
    finally:
        forget()
    table = ranking(kept())
    notes |= dict.fromkeys(
        short, "far behind after a short run, which was not taken to convergence"
    )
    notes |= {k: f"left out: {fits[k].check().failures[0]}" for k in fits if k not in table.index}
    table["parameters"] = [len(fits[name].summary()) for name in table.index]
    faults = pd.Series({name: len(misfits(record_of(fits[name]))) for name in table.index})
    as_good = table[(table["elpd_diff"] >= -NEGLIGIBLE) & (faults <= faults.iloc[0])]
    notes[name := str(as_good["parameters"].idxmin())] = "chosen"
    table = table.reindex(list(dict.fromkeys([*table.index, *notes])))
    return Choice(name, table.assign(note=[notes.get(k, "") for k in table.index]), fits)


def _is_far_behind(one: LeaveOneOut, others: dict[str, LeaveOneOut]) -> bool:
    """Say whether roughly mixed chains already show that a candidate cannot win."""
    if one.psis is None or not one.fit.summary["r_hat"].max() < _ROUGH_RHAT:
        return False
    return any(k.psis.elpd - one.psis.elpd > _FAR for k in others.values() if k.psis is not None)
