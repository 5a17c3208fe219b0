"""Several samplers on one model, side by side."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, SkewfieldWarning
from skewfield.inference.methods import check_method, fit_quietly, option_names, resolve_seed
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.results.fit import Fit, record_of
from skewfield.results.loo import leave_one_out
from skewfield.results.scores import best_scale

SAMPLERS = ("nuts", "hmc", "metropolis")


@dataclass(frozen=True, repr=False)
class SamplerComparison:
    """The result of `compare_samplers`.

    Attributes
    ----------
    fits : dict of str to Fit
        Each method's fit.
    table : DataFrame
        A row for each method: the worst ``r_hat``, ``ess_bulk`` and ``ess_tail`` of any parameter,
        ``divergences``, ``seconds``, ``ess_per_second``, ``cv_rmse``, and ``cv_unreliable``, the
        number of rows in that score whose Pareto k is high.
    estimates : DataFrame
        Each method's `Fit.summary`, by method and parameter.
    """

    fits: dict[str, Fit]
    table: pd.DataFrame
    estimates: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(
            t.to_string(float_format="{:.4g}".format) for t in (self.estimates, self.table)
        )


def compare_samplers(
    model: SpatialModel,
    methods: Sequence[str] = SAMPLERS,
    *,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> SamplerComparison:
    """Fit a model by several Bayesian methods, on the same log posterior.

    Parameters
    ----------
    model : SpatialModel
        What to fit.
    methods : sequence of str
        Which methods.
    seed, progress, **options
        As for `fit`. Each method gets the options that it takes.

    Returns
    -------
    SamplerComparison
        The ``fits``, a ``table`` of diagnostics and speed, and the ``estimates``.

    Raises
    ------
    InputError
        If a method cannot fit the model, or none takes an option.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.models.fcsn_regression("zinc ~ lead", meuse[::3], priors={"lam": 2, "phi": 99})
    >>> list(sf.compare_samplers(model, ["hmc"], seed=1).table.index)
    ['hmc']
    """
    fits = dict(fit_each(model, methods, seed=seed, progress=progress, **options))
    for name, fit in fits.items():
        if not (found := fit.check()).ok:
            warnings.warn(
                f"The {name} fit needs attention:\n{found}", SkewfieldWarning, stacklevel=2
            )
    return tabulate(fits, progress)


def fit_each(
    model: SpatialModel, methods: Sequence[str], *, seed: int | None, progress: bool, **options: Any
) -> Iterator[tuple[str, Fit]]:
    """Check every method at once, and return an iterator that runs each."""
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not methods:
        raise InputError("Name at least one method.")
    shares = {
        name: {k: v for k, v in options.items() if k in option_names(name)} for name in methods
    }
    unused = {k: v for k, v in options.items() if not any(k in share for share in shares.values())}
    for name in methods:
        check_method(model, name, unused)
    seed = resolve_seed(seed)

    def run() -> Iterator[tuple[str, Fit]]:
        if len(specification_of(model).sites) <= 500 and "nuts" in methods:
            # Otherwise the first sampler's time would include loading the code that they all use.
            fit_quietly(model, "nuts", seed=seed, draws=4, tune=5, chains=1)
        for name in methods:
            yield name, fit_quietly(model, name, seed=seed, progress=progress, **shares[name])

    return run()


def tabulate(fits: dict[str, Fit], progress: bool) -> SamplerComparison:
    """Set fits side by side."""
    rows, summaries = {}, {name: fit.summary() for name, fit in fits.items()}
    for name, fit in fits.items():
        chains = summaries[name].reindex(columns=["r_hat", "ess_bulk", "ess_tail"])
        record = record_of(fit)
        scores = leave_one_out(record, progress).scores(best_scale(record.model))
        rows[name] = {
            "r_hat": chains["r_hat"].max(),
            "ess_bulk": chains["ess_bulk"].min(),
            "ess_tail": chains["ess_tail"].min(),
            "divergences": fit.divergences if record.kind == "mcmc" else np.nan,
            "seconds": fit.info["seconds"],
            "ess_per_second": chains["ess_bulk"].min() / fit.info["seconds"],
            "cv_rmse": scores.rmse,
            "cv_unreliable": len(scores.unreliable),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    return SamplerComparison(fits, table, pd.concat(summaries, names=["method", "parameter"]))
