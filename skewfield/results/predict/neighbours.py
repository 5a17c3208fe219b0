"""Prediction from the nearest sites alone, for pairwise fits, which never see the whole field."""

import numpy as np

from skewfield.covariance import distances_within
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.latent import find_mode
from skewfield.numerics.jit import Array
from skewfield.responses import Rows
from skewfield.results.predict.plug_in_counts import plug_in_predictor
from skewfield.results.predict.predictor import NewRows, Predictor
from skewfield.results.predict.system import SystemPredictor
from skewfield.results.record import FitRecord


class NeighbourPredictor(Predictor):
    """Laplace's approximation on each new row's nearest sites.

    A skew field is replaced by the Gaussian one with the mean and variance of its pair law.
    """

    def chunk_size(self) -> int:
        """Return how many rows' neighbourhoods to hold at once."""
        return max(1, 10**6 // min(self.fit.info["neighbours"], len(self.model.sites)) ** 2)

    def separations(self, rows: NewRows) -> Array:
        """Return the rows' positions; distances wait until the neighbours are known."""
        return rows.points

    def site_laws(
        self, draw: int, rows: NewRows, separations: Array, without: Array | None = None
    ) -> ProbitLaws:
        """Return normal laws for the rows, each optionally ignoring one fitted row."""
        model = self.model
        values = self.draws[0]
        info = self.fit.info
        data = model.data
        count = min(info["neighbours"], len(model.sites))
        (order, starts) = data.rows_by_site
        variance = info["field_sd"] ** 2
        away, near = model.sites.tree.query(rows.points, k=np.arange(1, count + 1))
        covs = variance * model.covariance.between(
            distances_within(model.sites.points[near]), values.covariance
        )
        covs[:, range(count), range(count)] = variance
        cross, left = (variance * part for part in self.correlations(0, rows, away))
        mean = np.zeros(len(near)) if rows.design is None else rows.design @ values.beta
        means = np.full(len(model.sites), info["field_mean"])
        if "field_means" in self.fit.groups:  # A new site takes its nearest neighbour's.
            means = self.fit.groups["field_means"]["mean"].to_numpy()
        for i, sites in enumerate(near):
            sizes = starts[sites + 1] - starts[sites]
            slot = np.repeat(np.arange(count), sizes)
            row = order[np.arange(len(slot)) + (starts[sites] - np.cumsum(sizes) + sizes)[slot]]
            if without is not None:
                slot = slot[row != without[i]]
                row = row[row != without[i]]
            local = Rows(data.y[row], data.sizes[row], data.design[row], slot, count)
            offset = local.design @ values.beta + means[sites[slot]]
            mode = find_mode(model.family, local, values.response, covs[i], offset)
            mean[i] += means[sites[0]] + cross[i] @ mode.dual
            left[i] -= (mode.curvature.explained(cross[i, :, None]) ** 2).sum()
        return ProbitLaws.normal(mean, np.maximum(left, 0))


def predictor_of(fit: FitRecord, draws: int | None, stand_ins: Array | None = None) -> Predictor:
    """Return the predictor that suits a fit's method."""
    if fit.has_system:
        return SystemPredictor(fit, draws)
    if fit.is_pairwise:
        return NeighbourPredictor(fit, draws, stand_ins)
    # With one parameter vector and a dense field, that field can be integrated out in closed form.
    is_one_vector = fit.kind == "likelihood" and not np.ptp(fit.draws.vector, axis=0).any()
    if is_one_vector and fit.model.response.has_latent_field and fit.solver.is_dense:
        return plug_in_predictor(fit, draws)
    return Predictor(fit, draws, stand_ins)
