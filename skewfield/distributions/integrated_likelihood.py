"""Each row's likelihood, with the latent field's value at its own site integrated out.

A row then hardly moves what is left of the posterior, so importance sampling can leave it out.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.special import logsumexp

from skewfield.distributions.spatial_field import parts_of
from skewfield.errors import InputError
from skewfield.numerics.jit import Array

_SCORES = np.linspace(-8.2, 8.2, 99)
_NODES = np.sinh(_SCORES) / 150
"""In a site's conditional sds from its drawn value. They crowd there, where the rows' peak is."""
_LOG_STEPS = np.log(np.cosh(_SCORES))


def depends_on(model: pm.Model, variable: TensorVariable, field: TensorVariable) -> bool:
    """Say whether a field enters a variable other than through another free one."""
    return variable is not field and field in ancestors([variable], blockers=model.free_RVs)


class IntegratedLikelihood:
    """That of some observed variables, each of whose values depends on one site of a field.

    Attributes
    ----------
    inputs : list
        The free variables whose values a call takes, after the field's own.
    """

    def __init__(
        self, model: pm.Model, field: TensorVariable, observed: list[TensorVariable]
    ) -> None:
        self._name = field.name
        self._law, mu, vector = parts_of(field)
        others = [v for v in model.free_RVs if v is not field]
        unobserved = [v for v in model.potentials if depends_on(model, v, field)]
        unobserved += [v for v in others if field in ancestors(v.owner.inputs, blockers=others)]
        if unobserved or field.ndim > 1:
            raise InputError(
                f"{field.name!r} can be integrated out only if it is one field, on which nothing "
                "but observed variables depends. Use pm.compute_log_likelihood, or refit."
            )
        logs = [pm.logp(v, model.rvs_to_values[v]) for v in observed]
        reached = set(ancestors([*logs, mu, vector], blockers=model.free_RVs))
        self.inputs = [v for v in others if v in reached]
        free = [field, *self.inputs]
        given = [v.type() for v in free]
        outputs = graph_replace(
            [*logs, mu, vector], dict(zip(free, given, strict=True)), strict=False
        )
        options = {"on_unused_input": "ignore", "mode": "FAST_COMPILE"}
        self._parameters = pytensor.function(given, outputs[-2:], **options)
        self._logs = pytensor.function(given, outputs[:-2], on_unused_input="ignore")
        self._site_of: Array | None = None

    def __call__(self, x: Array, *others: Array) -> list[Array]:
        """Return log p(yᵢ | the other rows and sites) of each variable, under one draw."""

        def row_logs(at: Array) -> Array:
            return np.concatenate([np.ravel(each) for each in self._logs(at, *others)])

        if self._site_of is None:
            self._site_of = self._sites_of_rows(row_logs, x)
        site_of = self._site_of
        nodes, log_weights = self._conditional_laws(x, *self._parameters(x, *others))
        with np.errstate(all="ignore"):
            logs = np.nan_to_num([row_logs(each) for each in nodes], nan=-1e9, neginf=-1e9).clip(
                -1e9
            )
        for own, each in zip(log_weights, logs, strict=True):
            own += np.bincount(site_of, each, len(x))
        together = log_weights[:, site_of]
        left_out = logsumexp(together, axis=0) - logsumexp(together - logs, axis=0)
        shapes = [each.shape for each in self._logs(x, *others)]
        parts = np.split(left_out, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _conditional_laws(self, x: Array, mu: Array, vector: Array) -> tuple[Array, Array]:
        """Return rows of nodes for every site, and their log weights given the other sites."""
        law = self._law
        values = law.values(vector.copy())
        laws = law.field.left_out(law.exact(values), values.law, (x - mu) / values.sigma)
        laws = laws.affine(mu, values.sigma)
        mixture = laws.integrate(law.field.grid_points(values.law[None]))[0]
        nodes = x + np.outer(_NODES, mixture.sd[0])
        step = 1e-3 * mixture.sd[0]
        heights = np.vstack([mixture.cdf(each + step) - mixture.cdf(each - step) for each in nodes])
        return nodes, np.log(np.maximum(heights, 1e-300)) + _LOG_STEPS[:, None]

    def _sites_of_rows(self, row_logs: Callable[[Array], Array], x: Array) -> Array:
        """Find each row's site, a binary digit at a time, by moving half of the sites."""
        base = row_logs(x)
        site_of = np.zeros(len(base), dtype=np.int64)
        for digit in range(len(x).bit_length()):
            has_digit = (np.arange(len(x)) >> digit & 1).astype(bool)
            with_it, without = (row_logs(x + 0.37 * k) != base for k in (has_digit, ~has_digit))
            if (with_it & without).any():
                raise InputError(
                    f"Some rows depend on {self._name!r} at several sites, so it cannot be "
                    "integrated out one site at a time. Use pm.compute_log_likelihood, or refit."
                )
            site_of += with_it << digit
        return site_of
