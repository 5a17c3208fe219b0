"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling (PSIS)."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax, logsumexp

from skewfield.numerics.jit import Array
from skewfield.results.posterior import posterior_of
from skewfield.results.record import FitRecord
from skewfield.results.score.pymc_variables import pymc_variables
from skewfield.results.score.scores import (
    Forecasts,
    Scores,
    forecasts,
    is_original,
    own_scale_jacobian,
)
from skewfield.results.stack import Stack
from skewfield.results.thinning import evenly

EAGER_SITES = 500
"""Up to this many sites, leave-one-out uses every draw and comes with every fit."""
_THINNED_DRAWS = {"likelihood": 64, "posterior": 400}


def has_groups(fit: FitRecord) -> bool:
    """Say whether a fit shows the pointwise groups: at once if it is small, or else after `loo`."""
    is_wanted = len(fit.model.sites) <= EAGER_SITES or "leave_one_out" in fit.kept
    return is_wanted and posterior_of(fit).can_score_draws


def is_eager(fit: FitRecord) -> bool:
    """Say whether those groups are quick enough to be saved, whether or not they have been read."""
    return len(fit.model.sites) <= EAGER_SITES and posterior_of(fit).is_quick_to_score


def pointwise_coords(fit: FitRecord, draws: Array) -> dict[str, Array]:
    """Return the coordinates of the groups that have a value for each draw and row."""
    rows = np.flatnonzero(fit.model.is_observed)
    return {"chain": np.arange(len(fit.theta)), "draw": draws, "row": rows}


class LeaveOneOut:
    """Each row's conditional law under a fit's draws, which may be thinned for many sites."""

    def __init__(
        self, fit: FitRecord, progress: bool, most_draws: int | None, by_draw: bool
    ) -> None:
        self.fit = fit
        chains, draws, _ = fit.theta.shape
        self.draws = evenly(draws, max(1, most_draws // chains) if most_draws else draws)
        self.chosen = (draws * np.arange(chains)[:, None] + self.draws).ravel()
        self.has_groups = by_draw
        """Whether the draws are scored chain by chain, as ArviZ's groups and PSIS need."""
        self.has_every_draw = len(self.draws) == draws and by_draw
        posterior = posterior_of(fit)
        if by_draw:
            self.results = posterior.score_draws(self.chosen, progress)
        else:
            self.results = posterior.score_rows(progress)

    @cached_property
    def groups(self) -> dict[str, xr.Dataset]:
        """Return log p(yᵢ | y₋ᵢ, θ), and a draw from each of those laws, as ArviZ groups.

        The densities are in the response's own units, since ArviZ compares whatever it is given.
        """
        replicates = self.results.replicates
        chains = len(self.fit.theta)
        pick = np.random.default_rng(0).integers(
            replicates.shape[2], size=(*replicates.shape[:2], 1)
        )
        values = {
            "log_likelihood": self.results.log_density + own_scale_jacobian(self.fit.model),
            "loo_predictive": np.take_along_axis(replicates, pick, axis=2),
        }
        coords = pointwise_coords(self.fit, self.draws)
        return {
            name: xr.Dataset({"y": (tuple(coords), v.reshape(chains, len(self.draws), -1))}, coords)
            for name, v in values.items()
        }

    @cached_property
    def psis(self) -> Any:
        """ArviZ's result; None if there is only one draw, and so nothing to reweight."""
        if len(self.results.mean) == 1 or not self.has_groups:
            return None
        import arviz as az

        efficiency = self._efficiency()
        log_weights, shapes = zip(
            *(_smoothed(row, efficiency) for row in self.results.log_density.T), strict=True
        )
        tree = xr.DataTree.from_dict(self.groups)
        like = tree["log_likelihood"].to_dataset()["y"]
        with warnings.catch_warnings():  # `Fit.loo` gives this warning, with the rows' names.
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
            return az.loo(
                tree,
                pointwise=True,
                reff=efficiency,
                log_weights=like.copy(data=np.transpose(log_weights).reshape(like.shape)),
                pareto_k=xr.DataArray(np.array(shapes), {"row": like["row"]}),
            )

    def _efficiency(self) -> float:
        """Return the mean ESS for each draw; on a small fit, over all that az.loo would take."""
        import arviz as az

        fit = self.fit
        free = fit.theta[:, self.draws][..., fit.model.parameters.free]
        if not (fit.plan.kind == "mcmc" and free.size and np.ptp(free, axis=(0, 1)).all()):
            return 1.0
        draws = xr.Dataset({"free": (("chain", "draw", "parameter"), free)})
        if self.has_every_draw and max(len(fit.model.sites), fit.model.effect_count) <= EAGER_SITES:
            draws = fit.groups["posterior"].assign(pymc_variables(fit))
        sizes = [each.to_numpy().ravel() for each in az.ess(draws, method="mean").values()]
        return float(np.nanmean(np.hstack(sizes))) / len(self.results.mean)

    def forecasts(self, scale: str) -> Forecasts:
        """Reweight the draws for each row."""
        data = self.fit.model.data
        psis = self.psis
        log_weights = None
        if psis is not None:
            log_weights = psis.log_weights.transpose("chain", "draw", "row").to_numpy()
            log_weights = log_weights.reshape(-1, len(data.y))
            log_weights = log_weights - logsumexp(log_weights, axis=0)
        elif len(self.results.mean) > 1:
            log_weights = log_softmax(-self.results.log_density, axis=0)
        model = self.fit.model
        return forecasts(model, self.results, model.observed_frame, log_weights, scale)


def stacked_scores(members: Sequence[LeaveOneOut], weights: Array, scale: str) -> Scores:
    """Score a mixture of fits. A row's Pareto k is the highest of theirs."""
    table = Forecasts.mixed([each.forecasts(scale) for each in members], weights).table()
    table.index = members[0].fit.model.data.index
    if shapes := [each.psis.pareto_k.to_numpy() for each in members if each.psis is not None]:
        table["pareto_k"] = np.max(shapes, axis=0)
    model = members[0].fit.model
    note = ""
    if not is_original(model, scale) and np.any(jacobian := own_scale_jacobian(model)):
        note = (
            f"These scores are of {model.reader.response_name}. az.loo and psis are of "
            f"{model.reader.response_columns[0]} itself, as scale='original' is, which adds "
            f"{np.sum(jacobian):.1f} to elpd."
        )
    return Scores(table, members[0].psis if len(members) == 1 else None, note)


def left_out_scores(stack: Stack, scale: str, progress: bool) -> Scores:
    """Do the work of `Fit.loo`."""
    return stacked_scores([leave_one_out(k, progress) for k in stack.fits], stack.weights, scale)


def leave_one_out(fit: FitRecord, progress: bool) -> LeaveOneOut:
    """Return a fit's leave-one-out results, which are computed only once."""
    sites = len(fit.model.sites)
    budget = int(np.clip(min(4000 * (200 / sites) ** 2, 2e6 / len(fit.model.data.y)), 200, 4000))
    is_thinned = sites > EAGER_SITES
    by_draw = posterior_of(fit).scores_by_draw(is_thinned)
    if by_draw and not is_thinned:
        return fit.keeping("leave_one_out", partial(under_every_draw, fit, progress))
    return fit.keeping("leave_one_out", partial(LeaveOneOut, fit, progress, budget, by_draw))


def under_every_draw(fit: FitRecord, progress: bool) -> LeaveOneOut:
    """Return the results that the pointwise groups hold, which are computed only once."""
    if (usual := fit.kept.get("leave_one_out")) and usual.has_every_draw:
        return usual
    return fit.keeping("under_every_draw", partial(LeaveOneOut, fit, progress, None, True))


def has_scored_every_draw(fit: FitRecord) -> bool:
    """Say whether `under_every_draw` would return at once."""
    return any(getattr(each, "has_every_draw", False) for each in fit.kept.values())


def thinned_leave_one_out(fit: FitRecord) -> LeaveOneOut:
    """Return a fit's leave-one-out results from the few draws that a choice needs, cached."""
    draws = _THINNED_DRAWS["likelihood" if fit.plan.kind == "likelihood" else "posterior"]
    by_draw = posterior_of(fit).scores_by_draw(True)
    return fit.keeping("thinned_leave_one_out", partial(LeaveOneOut, fit, False, draws, by_draw))


def _smoothed(log_density: Array, efficiency: float) -> tuple[Array, float]:
    """Return one row's log weights and Pareto k, including where ArviZ can fit no tail."""
    from arviz_stats.base import array_stats

    unsmoothed = -log_density - logsumexp(-log_density)
    if np.ptp(log_density) < 1e-3:  # No draw matters to the row, as at a site far from the rest.
        return unsmoothed, 0.0
    try:
        log_weights, shape = array_stats.psislw(log_density, efficiency)
    except ValueError:  # Too few distinct draws, so the row is reported as unreliable.
        return unsmoothed, np.inf
    return log_weights, float(shape)
