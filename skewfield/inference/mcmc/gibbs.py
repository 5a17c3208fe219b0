"""The 2014 paper's sampler: β from its full conditional, and the rest by Metropolis-Hastings."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from skewfield.errors import InputError
from skewfield.inference.leapfrog import acceptance
from skewfield.inference.mcmc.chain import RunSettings, StepSize, Warmup
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.inference.space import Space
from skewfield.models.specification import Specification
from skewfield.numerics.count_terms import Likelihood, row_terms
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.matrices import dot
from skewfield.parameters import Values, density_of

_SWEEPS_PER_DRAW = 4


@compiled
def _update_sites(
    field: Array,
    whiten: Array,
    beta: Array,
    likelihood: Likelihood,
    counts: tuple,
    rows: Array,
    starts: Array,
    weight: Array,
    noise: Array,
) -> None:
    """Walk each site in turn. `whiten` is Σ^(-1/2); `noise` is normal, then exponential."""
    z = np.empty(field.size)
    (ys, sizes, design, _) = counts
    for j in range(field.size):
        z[j] = dot(field, whiten[j])
    for j in range(field.size):
        column = whiten[j]
        precision = dot(column, column)
        step = 2.4 * noise[0, j] / math.sqrt(precision + weight[j])
        gain = -step * (dot(z, column) + step * precision / 2)
        for r in rows[starts[j] : starts[j + 1]]:
            eta = dot(design[r], beta) + field[j]
            y = ys[r]
            size = sizes[r]
            gain += row_terms(likelihood, y, size, eta + step)[0]
            gain -= row_terms(likelihood, y, size, eta)[0]
        if gain > -noise[1, j]:
            field[j] += step
            for i in range(field.size):
                z[i] += step * column[i]


class FullConditionals:
    """What the full conditionals need. A position is θ followed by the field."""

    is_worth_threads = False

    def __init__(self, model: Specification) -> None:
        data = model.data
        parameters = model.parameters
        self.free_beta = parameters.free_beta
        priors = list(parameters.free_priors.values())[: len(self.free_beta)]
        self.design = data.design[data.first_row][:, self.free_beta]
        is_by_site = np.array_equal(self.design[data.site_of], data.design[:, self.free_beta])
        if not is_by_site or any(prior.name != "Normal" for prior in priors):
            raise InputError(
                "gibbs draws beta from a normal full conditional, which needs Normal priors on "
                "it and covariates that do not vary within a site. Use nuts, hmc or metropolis."
            )
        forms = np.array([density_of(prior).compiled[1:3] for prior in priors]).reshape(-1, 2)
        self.prior_mean, self.prior_sd = forms.T
        self.model = model
        self.joint = LatentTarget(model)
        self.space = Space(parameters)
        self.solver = self.joint.solver

    def findings(self, theta: Array) -> dict[str, Any]:
        """Return what a fit's info should say of the solver."""
        return self.joint.findings(theta)

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """Return θ and the latent field."""
        size = len(self.model.parameters.labels)
        return position[:size], position[size:]

    def log_density(self, position: Array, field: Array) -> tuple[float, Values, Any]:
        """Return the log density of the other parameters given the field, θ, and C there."""
        values, _, logp = self.space.constrain(position)
        if logp == -np.inf:
            return logp, values, None
        factor = self.solver.at(values.covariance, with_gradient=False)
        ignored = values.zeros()
        logp += self.space.add_prior(values, ignored)
        logp += self.model.field.log_density(factor, field, values, None)[0]
        if values.response.size:
            logp += self.joint.count_likelihood(values, field, ignored)[0]
        return logp, values, factor

    def draw_beta(
        self, beta: Array, field: Array, whiten: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the free coefficients given x = Xβ + field."""
        stacked = np.vstack([whiten @ self.design, np.diag(1 / self.prior_sd)])
        target = np.append(whiten @ (field + self.design @ beta), self.prior_mean / self.prior_sd)
        q, r = np.linalg.qr(stacked)
        return np.linalg.solve(r, target @ q + rng.standard_normal(len(beta)))


def chain(
    target: FullConditionals, settings: RunSettings, rng: np.random.Generator
) -> Iterator[tuple[Array, dict[str, float]]]:
    """Yield positions and statistics, with several sweeps between kept draws."""
    joint = target.joint
    count = len(target.free_beta)
    theta, field = joint.unpack(joint.start(rng))
    position = target.space.position(target.model.parameters.values(theta))
    size = target.space.size - count
    warmup = Warmup(settings.tune, size, 0)
    walk = StepSize(0.15, settings.target_accept)
    warmup.factor *= 0.5
    rows = target.model.data.rows_by_site
    weight = joint.reference[1].curvature.weight
    for iteration in itertools.count():
        accepted = 0.0
        for _ in range(_SWEEPS_PER_DRAW):
            logp, values, factor = target.log_density(position, field)
            for jump in walk.value * rng.standard_normal((size, size)) @ warmup.factor.T:
                proposal = np.concatenate((position[:count], position[count:] + jump))
                found = target.log_density(proposal, field)
                chance = acceptance(found[0] - logp)
                accepted += chance / (size * _SWEEPS_PER_DRAW)
                if rng.random() < chance:
                    position = proposal
                    (logp, values, factor) = found
            whiten = factor.inverse_root() / values.sigma
            beta = target.draw_beta(position[:count], field, whiten, rng)
            field = field + target.design @ (position[:count] - beta)
            position = np.append(beta, position[count:])
            values.beta[target.free_beta] = beta
            noise = np.array(
                [rng.standard_normal(len(field)), rng.standard_exponential(len(field))]
            )
            likelihood = target.model.family.likelihood(values.response)
            counts = joint.rows_under(values.response)
            _update_sites(field, whiten, values.beta, likelihood, counts, *rows, weight, noise)
        if iteration < settings.tune and size:
            walk.update(accepted)
            if warmup.observe(iteration, position[count:]):
                walk.restart()
            if iteration + 1 == settings.tune:
                walk.settle()
        yield (
            np.append(values.vector, field),
            {"acceptance_rate": accepted, "n_steps": _SWEEPS_PER_DRAW},
        )
