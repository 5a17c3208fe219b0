"""The 2014 paper's sampler: β from its full conditional, and the rest by Metropolis-Hastings."""

import math
from collections.abc import Iterator

import numpy as np

from skewfield.errors import InputError
from skewfield.inference.mcmc.chain import Settings, StepSize, Warmup, acceptance
from skewfield.inference.posterior.latent import Counts, LatentTarget, count_likelihood
from skewfield.inference.space import Space
from skewfield.models.parameters import ALPHA, BETA, NUGGET, PHI, SIGMA
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.chebyshev import combine
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.likelihoods import count_kernel
from skewfield.numerics.roots import dot, packed_times, unpack

_SWEEPS_PER_DRAW = 4


@compiled
def _update_sites(
    field: Array,
    whiten: Array,
    theta: Array,
    counts: Counts,
    rows: Array,
    starts: Array,
    weight: Array,
    noise: Array,
) -> None:
    """Walk each site in turn. `whiten` is Σ^(-1/2); `noise` is normal, then exponential."""
    z = np.empty(field.size)
    for j in range(field.size):
        z[j] = dot(field, whiten[j])
    for j in range(field.size):
        column = whiten[j]
        precision = dot(column, column)
        step = 2.4 * noise[0, j] / math.sqrt(precision + weight[j])
        gain = -step * (dot(z, column) + step * precision / 2)
        for r in rows[starts[j] : starts[j + 1]]:
            eta, y, size = dot(counts.design[r], theta) + field[j], counts.y[r], counts.sizes[r]
            gain += count_kernel(counts.family, y, size, eta + step, theta[ALPHA])[0]
            gain -= count_kernel(counts.family, y, size, eta, theta[ALPHA])[0]
        if gain > -noise[1, j]:
            field[j] += step
            for i in range(field.size):
                z[i] += step * column[i]


class Conditionals:
    """What the full conditionals need. A position is θ followed by the field."""

    is_worth_threads = False

    def __init__(self, model: SpatialModel) -> None:
        data, parameters = model._observed, model._parameters
        self.free_beta = parameters.free[parameters.free < len(model.terms)]
        priors = [parameters.priors[parameters.label(index)] for index in self.free_beta]
        self.design = data.design[data.first_row][:, self.free_beta]
        is_by_site = np.array_equal(self.design[data.site_of], data.design[:, self.free_beta])
        if not is_by_site or any(getattr(prior, "name", "") != "Normal" for prior in priors):
            raise InputError(
                "gibbs draws beta from a normal full conditional, which needs Normal priors on "
                "it and covariates that do not vary within a site. Use nuts, hmc or metropolis."
            )
        forms = np.array([prior._compiled[1:3] for prior in priors]).reshape(-1, 2)  # type: ignore[union-attr]
        self.prior_mean, self.prior_sd = forms.T
        self.model, self.joint = model, LatentTarget(model)
        self.space = Space(parameters)

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """Return θ and the latent field."""
        size = len(self.model._parameters.fixed)
        return position[:size], position[size:]

    def log_density(self, position: Array, field: Array) -> tuple[float, Array, Array]:
        """Return the log density of the covariance parameters given the field, θ and C^(-1/2)."""
        theta, _, logp = self.space.constrain(position)
        if logp == -np.inf:
            return logp, theta, field
        weights, coefficients = self.joint.tables[0].expansion(theta[PHI], theta[NUGGET])
        root, ignored = combine(weights[:1], coefficients)[0], np.zeros(len(theta))
        z = packed_times(root, field) / theta[SIGMA]
        logp += self.space.add_prior(theta, ignored) - z @ z / 2
        logp -= len(z) * (math.log(theta[SIGMA]) + root[-1] / 2)
        if theta[ALPHA]:
            logp += count_likelihood(self.joint.counts, theta, field, ignored)[0]
        return logp, theta, root

    def draw_beta(
        self, beta: Array, field: Array, whiten: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the free coefficients given x = Xβ + field."""
        stacked = np.vstack([whiten @ self.design, np.diag(1 / self.prior_sd)])
        target = np.append(whiten @ (field + self.design @ beta), self.prior_mean / self.prior_sd)
        q, r = np.linalg.qr(stacked)
        return np.linalg.solve(r, target @ q + rng.standard_normal(len(beta)))


def chain(
    target: Conditionals, settings: Settings, rng: np.random.Generator
) -> Iterator[tuple[Array, dict[str, float]]]:
    """Yield positions and statistics, with several sweeps between kept draws."""
    joint, count = target.joint, len(target.free_beta)
    theta, field = joint.unpack(joint.start(rng))
    position, size = target.space.position(theta), target.space.size - count
    warmup, walk = Warmup(settings.tune, size, 0), StepSize(0.15, settings.target_accept)
    warmup.factor *= 0.5
    rows, weight = target.model._observed.rows_by_site, joint.reference[1].weight
    for iteration in range(settings.tune + settings.draws):
        accepted = 0.0
        for _ in range(_SWEEPS_PER_DRAW):
            logp, theta, root = target.log_density(position, field)
            for jump in walk.value * rng.standard_normal((size, size)) @ warmup.factor.T:
                proposal = np.concatenate((position[:count], position[count:] + jump))
                found = target.log_density(proposal, field)
                chance = acceptance(found[0] - logp)
                accepted += chance / (size * _SWEEPS_PER_DRAW)
                if rng.random() < chance:
                    position, (logp, theta, root) = proposal, found
            whiten = unpack(root, len(field)) / theta[SIGMA]
            beta = target.draw_beta(position[:count], field, whiten, rng)
            field = field + target.design @ (position[:count] - beta)
            position, theta[BETA][target.free_beta] = np.append(beta, position[count:]), beta
            noise = np.array(
                [rng.standard_normal(len(field)), rng.standard_exponential(len(field))]
            )
            _update_sites(field, whiten, theta, joint.counts, *rows, weight, noise)
        if iteration < settings.tune and size:
            walk.update(accepted)
            if warmup.observe(iteration, position[count:]):
                walk.restart()
            if iteration + 1 == settings.tune:
                walk.settle()
        yield np.append(theta, field), {"acceptance_rate": accepted, "n_steps": _SWEEPS_PER_DRAW}
