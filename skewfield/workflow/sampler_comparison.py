"""Several samplers on one model, side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError
from skewfield.inference.methods import check_method, fit_quietly, option_names, resolve_seed
from skewfield.models.joint_model import JointModel, model_of
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.check.checks import warn_of
from skewfield.results.fit import Fit, record_of, stack_of
from skewfield.results.score.loo import left_out_scores
from skewfield.results.score.scores import best_scale
from skewfield.tables import Table

SAMPLERS = ("nuts", "hmc", "metropolis")


@dataclass(frozen=True, repr=False)
class SamplerComparison:
    """The result of `compare_samplers`.

    Attributes
    ----------
    fits : dict of str to Fit
        Each method's fit. For a PyMC model it has only ``idata``, ``summary``, ``check``,
        ``converged``, ``divergences`` and ``info``, and can be given to two plots:
        traces and densities.
    table : DataFrame
        A row for each method: the worst ``r_hat``, ``ess_bulk`` and ``ess_tail`` of any parameter,
        ``divergences``, ``seconds``, ``ess_per_second``, and ``disagreement``: the largest gap
        between its means and the first method's, in Monte Carlo errors. For a `SpatialModel`, also
        ``cv_rmse`` and ``cv_unreliable``, the number of rows in that score whose Pareto k is high.
    estimates : DataFrame
        Each method's `Fit.summary`, by method and parameter.
    """

    fits: dict[str, Any]
    table: pd.DataFrame
    estimates: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(
            t.to_string(float_format="{:.4g}".format) for t in (self.estimates, self.table)
        )


def compare_samplers(
    model: Any,
    methods: Sequence[str] = SAMPLERS,
    *,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> SamplerComparison:
    """Fit a model by several Bayesian methods, on the same log posterior.

    Parameters
    ----------
    model : SpatialModel or pymc.Model
        What to fit. Any PyMC model gets PyMC's own NUTS, HamiltonianMC and Metropolis.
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
    fits: dict[str, Any]
    if isinstance(model, SpatialModel | JointModel):
        fits = dict(fit_each(model, methods, seed=seed, progress=progress, **options))
    else:
        from skewfield.workflow.pymc_samplers import sample_each

        fits = dict(sample_each(model, _listed(methods), resolve_seed(seed), progress, options))
    for name, fit in fits.items():
        warn_of(fit.check(), f"The {name} fit")
    return tabulate(fits, progress)


def _listed(methods: Sequence[str]) -> list[str]:
    if not len(methods):
        raise InputError("Name at least one method.")
    return [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))


def fit_each(
    model: SpatialModel | JointModel,
    methods: Sequence[str],
    *,
    seed: int | None,
    progress: bool,
    **options: Any,
) -> Iterator[tuple[str, Fit]]:
    """Check every method at once, and return an iterator that runs each."""
    methods = _listed(methods)
    shares = {
        name: {k: v for k, v in options.items() if k in option_names(name)} for name in methods
    }
    unused = {k: v for k, v in options.items() if not any(k in share for share in shares.values())}
    for name in methods:
        check_method(model, name, unused)
    seed = resolve_seed(seed)

    def run() -> Iterator[tuple[str, Fit]]:
        if len(model_of(model).sites) <= 500 and "nuts" in methods:
            # Otherwise the first sampler's time would include loading the code that they all use.
            fit_quietly(model, "nuts", seed=seed, draws=4, tune=5, chains=1)
        for name in methods:
            yield name, fit_quietly(model, name, seed=seed, progress=progress, **shares[name])

    return run()


def tabulate(fits: dict[str, Any], progress: bool) -> SamplerComparison:
    """Set fits side by side."""
    rows = {}
    summaries = {name: fit.summary() for name, fit in fits.items()}
    for name, fit in fits.items():
        chains = summaries[name].reindex(columns=["r_hat", "ess_bulk", "ess_tail"])
        rows[name] = {
            "r_hat": chains["r_hat"].max(),
            "ess_bulk": chains["ess_bulk"].min(),
            "ess_tail": chains["ess_tail"].min(),
            "divergences": fit.divergences if fit.plan.kind == "mcmc" else np.nan,
            "seconds": fit.info["seconds"],
            "ess_per_second": chains["ess_bulk"].min() / fit.info["seconds"],
        }
        if isinstance(fit, Fit):
            scores = left_out_scores(
                stack_of(fit), progress=progress, scale=best_scale(record_of(fit).model)
            )
            rows[name] |= {"cv_rmse": scores.rmse, "cv_unreliable": len(scores.unreliable)}
        ours, first = (
            summaries[k].reindex(columns=["mean", "mcse_mean"]) for k in (name, next(iter(fits)))
        )
        gaps = (ours["mean"] - first["mean"]) / np.hypot(ours["mcse_mean"], first["mcse_mean"])
        rows[name]["disagreement"] = np.abs(gaps).max()
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    estimates = pd.concat(summaries, names=["method", "parameter"])
    return SamplerComparison(fits, Table.of(table), Table.of(estimates))
