"""Several samplers on one model, side by side."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import pandas as pd

from skewfield.errors import InputError, whole_number
from skewfield.inference.methods import check_method, fit_quietly, option_names, resolve_seed
from skewfield.models.joint_model import JointModel, model_of
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.check.checks import warn_of
from skewfield.results.fit import Fit
from skewfield.tables import Table
from skewfield.workflow.sampler_table import (
    cross_validated,
    over_repeats,
    table_of_runs,
    verdict_of,
)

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
        A row for each method. ``r_hat``, ``ess_bulk`` and ``ess_tail`` are the worst of any
        parameter, and ``bfmi`` of any chain. ``seconds`` include warm-up, and ``evaluations`` of
        the density are those behind the kept draws; ``ess_per_second`` and ``ess_per_evaluation``
        follow. ``disagreement`` is the largest gap between its means and the first method's, in
        Monte Carlo errors, and ``gap_in_sds`` in posterior sds. It has ``divergences`` and
        ``converged`` too, and for a `SpatialModel` ``cv_rmse`` and ``cv_unreliable``, the number of
        rows in that score whose Pareto k is high. With repeats the figures are medians, and both
        rates have a ``_min`` and a ``_max``.
    estimates : DataFrame
        Each method's `Fit.summary`, by method and parameter.
    runs : DataFrame
        The table's figures for every run, by seed and method. `fits` are the first seed's.
    """

    fits: dict[str, Any]
    table: pd.DataFrame
    estimates: pd.DataFrame
    runs: pd.DataFrame

    @property
    def verdict(self) -> str:
        """A sentence on whether the methods agree, and which is the most efficient."""
        return verdict_of(self.table)

    def __repr__(self) -> str:
        tables = (k.to_string(float_format="{:.4g}".format) for k in (self.estimates, self.table))
        return "\n\n".join([*tables, self.verdict])


def compare_samplers(
    model: Any,
    methods: Sequence[str] = SAMPLERS,
    *,
    repeats: int = 1,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> SamplerComparison:
    """Fit a model by several Bayesian methods, on the same log posterior.

    Parameters
    ----------
    model : SpatialModel or pymc.Model
        What to fit.
    methods : sequence of str
        Which methods. Our "metropolis" takes three steps for each parameter between the draws
        that it keeps. A PyMC model gets PyMC's own "nuts", "hmc" and "metropolis", and can have
        "nutpie", "slice" and "demetropolisz" too.
    repeats : int
        How often to run each, from successive seeds, to show how much the figures vary.
    seed, progress, **options
        As for `fit`. Each method gets the options that it takes.

    Returns
    -------
    SamplerComparison
        The ``fits``, a ``table`` of diagnostics and speed, the ``estimates``, and a ``verdict``.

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
    repeats = whole_number(repeats, "repeats")
    run = partial(_run_each, model, methods, progress, options)
    fits = run(seed := resolve_seed(seed))
    for name, fit in fits.items():
        warn_of(fit.check(), f"The {name} fit")
    return tabulate(fits, progress, map(run, range(seed + 1, seed + repeats)))


def _run_each(
    model: Any, methods: Sequence[str], progress: bool, options: dict[str, Any], seed: int
) -> dict[str, Any]:
    if isinstance(model, SpatialModel | JointModel):
        return dict(fit_each(model, methods, seed=seed, progress=progress, **options))
    from skewfield.workflow.pymc_samplers import sample_each

    return dict(sample_each(model, [*map(str.lower, _listed(methods))], seed, progress, options))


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


def tabulate(
    fits: dict[str, Any], progress: bool, repeats: Iterable[dict[str, Any]] = ()
) -> SamplerComparison:
    """Set fits side by side, with any repeats of them from other seeds."""
    runs = {
        next(iter(each.values())).info["seed"]: table_of_runs(each)
        for each in chain([fits], repeats)
    }
    table = over_repeats(list(runs.values())).join(cross_validated(fits, progress))
    summaries = {name: fit.summary() for name, fit in fits.items()}
    estimates = pd.concat(summaries, names=["method", "parameter"])
    every_run = pd.concat(runs, names=["seed", "method"])
    return SamplerComparison(fits, *map(Table.of, (table, estimates, every_run)))
