"""What a study is, and how one replicate of it is run."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from skewfield.numerics.reuse import reusing
from skewfield.results.fit import Fit
from skewfield.results.pymc_fit import PyMCFit, chains_of
from skewfield.results.thinning import evenly
from skewfield.runtime import single_threaded_blas

RANK_DRAWS = 99
COLUMNS = (
    "replicate",
    "arm",
    "quantity",
    "truth",
    "estimate",
    "lower",
    "upper",
    "rank",
    "r_hat",
    "ess",
    "seconds",
    "converged",
    "error",
)


@dataclass(frozen=True)
class Study:
    """A simulation experiment.

    Parameters
    ----------
    name : str
        Its name.
    simulate : callable
        Takes a NumPy generator, and returns data and a dict of true values by parameter label.
        The label "sigma2" stands for σ².
    arms : dict of str to callable
        The analyses to compare. Each takes the data and a seed, and returns a `Fit`, or the
        DataTree of any sampler. `pymc_arm` makes one from a PyMC model.
    replicates : int
        How many to run by default.
    scores : callable, optional
        Takes a replicate's fits, by arm, and its data. Returns ``{(arm, name): value}``.
    published : dict, optional
        Figures to show alongside, as ``{(arm, quantity): {statistic: value}}``.
    figures : callable, optional
        Takes the first replicate's fits and data, and returns Matplotlib figures by name.

    Examples
    --------
    >>> import skewfield as sf
    >>> truth, sites = {"beta[Intercept]": 1, "sigma": 1, "phi": 300}, sf.datasets.load("meuse")
    >>> def simulate(rng):
    ...     return sf.simulate("z ~ 1", truth, sites, field="gaussian", seed=rng), truth
    >>> def ml(data, seed):
    ...     return sf.fit(sf.SpatialModel("z ~ 1", data, field="gaussian", nugget=False), "ml")
    >>> study = sf.studies.Study("mine", simulate, {"ml": ml})
    >>> sf.studies.run(study, replicates=3, workers=1).table["replicates"].tolist()
    [3, 3, 3]
    """

    name: str
    simulate: Callable[[np.random.Generator], tuple[Any, Mapping[str, float]]]
    arms: Mapping[str, Callable[[Any, int], Any]]
    replicates: int = 100
    scores: Callable[[dict[str, Any], Any], Mapping[tuple[str, str], float]] | None = None
    published: Mapping[tuple[str, str], Mapping[str, float]] = field(default_factory=dict)
    figures: Callable[[dict[str, Any], Any], Mapping[str, Any]] | None = None


def analyse(study: Study, seed: int, index: int) -> tuple[Any, Mapping[str, float], dict[str, Any]]:
    """Return a replicate's data and truth, and each arm's fit (or exception) and seconds."""
    for_data, for_fits = np.random.SeedSequence(seed, spawn_key=(index,)).spawn(2)
    outcomes: dict[str, Any] = {}
    with warnings.catch_warnings(), single_threaded_blas(), reusing():
        warnings.simplefilter("ignore")  # What they would say is recorded in the rows.
        data, truth = study.simulate(np.random.default_rng(for_data))
        for (arm, method), own in zip(
            study.arms.items(), for_fits.generate_state(len(study.arms)), strict=True
        ):
            began = time.perf_counter()
            try:
                fit = method(data, int(own))
                fit = PyMCFit(fit, {"method": arm}) if isinstance(fit, xr.DataTree) else fit
                outcomes[arm] = fit, time.perf_counter() - began
            except Exception as error:
                outcomes[arm] = error, time.perf_counter() - began
    return data, truth, outcomes


def replicate(study: Study, seed: int, index: int) -> list[dict[str, Any]]:
    """Run one replicate. A failed fit becomes a row that says why."""
    data, truth, outcomes = analyse(study, seed, index)
    fits = {arm: fit for arm, (fit, _) in outcomes.items() if isinstance(fit, Fit | PyMCFit)}
    rows = []
    shared = {}
    for arm, (fit, seconds) in outcomes.items():
        shared[arm] = {
            "replicate": index,
            "arm": arm,
            "seconds": seconds,
            "converged": arm in fits and fit.converged,
        }
        found = (
            _estimates(fit, truth) if arm in fits else [{"error": f"{type(fit).__name__}: {fit}"}]
        )
        rows += [shared[arm] | row for row in found]
    if study.scores:
        try:
            with warnings.catch_warnings(), single_threaded_blas():
                warnings.simplefilter("ignore")
                scores = study.scores(fits, data)
        except Exception as error:
            return [
                *rows,
                {"replicate": index, "arm": "scores", "error": f"{type(error).__name__}: {error}"},
            ]
        rows += [
            shared[arm] | {"quantity": name, "estimate": float(v)}
            for (arm, name), v in scores.items()
        ]
    return rows


def _estimates(fit: Fit | PyMCFit, truth: Mapping[str, float]) -> Iterator[dict[str, Any]]:
    summary = fit.summary()
    chains = chains_of(fit)
    for quantity, true in truth.items():
        is_square = quantity == "sigma2" and quantity not in chains
        label, power = ("sigma", 2) if is_square else (quantity, 1)
        if isinstance(derived := fit.info.get(quantity), dict):
            yield {"quantity": quantity, "truth": true} | derived
        if label not in summary.index:
            continue
        row = summary.loc[label]
        draws = np.ravel(chains.get(label, row.iloc[0])) ** power  # A plug-in fit has no chains.
        if label == "angle" and isinstance(
            fit, Fit
        ):  # Ranks need one spelling for every replicate.
            draws = draws % 180
            row = row.copy()
            row[["lower", "upper"]] += 180 * np.rint((true - row.iloc[0]) / 180)
        found = {"truth": true, "estimate": row.iloc[0] if power == 1 else draws.mean()}
        found |= {end: row.get(end, np.nan) ** power for end in ("lower", "upper")}
        found |= {"r_hat": row.get("r_hat", np.nan), "ess": row.get("ess_bulk", np.nan)}
        if fit.plan.is_bayesian and len(draws) >= RANK_DRAWS:
            found["rank"] = np.sum(draws[evenly(len(draws), RANK_DRAWS)] < true)
        yield {"quantity": quantity} | {key: float(value) for key, value in found.items()}
