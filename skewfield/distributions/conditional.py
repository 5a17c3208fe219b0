"""A PyMC model's field at new sites, given its values at the old ones."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import Continuous
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.special import ndtr

from skewfield.distributions.drawing import Law, LawRV
from skewfield.distributions.field_law import FieldLaw
from skewfield.errors import InputError
from skewfield.fields.copula import copula_scores
from skewfield.numerics.jit import Array

_CHUNK = 512


class ConditionalLaw(Law):
    """Its parameters are the new sites' mu, the field's vector, and x - mu at the old sites."""

    ndims = 1, 1, 1

    def __init__(self, law: FieldLaw, points: Array, is_latent: bool, is_joint: bool) -> None:
        super().__init__(law.token, points.tolist(), is_latent, is_joint)
        self.law = law
        self.points = points
        self.is_latent = is_latent
        self.is_joint = is_joint

    def draw(self, count: int, rng: np.random.Generator, *parameters: Array) -> Array:
        law = self.law
        values = self.law.values(parameters[0])
        factor = law.exact(values)
        w = parameters[1] / values.sigma
        solver = law.solver_for(None, False)
        is_latent = self.is_latent
        if not self.is_joint:
            levels = rng.random((len(self.points), count))
        else:
            levels = ndtr(copula_scores(solver, factor, self.points, (True, is_latent), count, rng))
        for start in range(0, len(levels), _CHUNK):
            rows = slice(start, start + _CHUNK)
            # A latent field has one value at a site, nugget included; an observation has its own.
            new = factor.cross_covariance(solver.locate(self.points[rows]), True, is_latent)
            laws = law.field.at_new_sites(factor, values.law, w, *new)
            mixture = laws.integrate(law.field.grid_points(values.law[None]))[0]
            levels[rows] = mixture.invert(levels[None, rows])[0]
        return values.sigma * levels.T

    def logp(self, value: Any, *parameters: Any) -> TensorVariable:
        raise InputError(
            "SpatialField.conditional gives draws, and has no density. Add it to the model after "
            "sampling, and use pm.sample_posterior_predictive."
        )


class ConditionalRV(LawRV):
    """The random variable behind `SpatialField.conditional`."""

    name = "conditional_field"
    extended_signature = "[rng],[size],(m),(p),(n)->[rng],(m)"
    _print_name = ("ConditionalField", "\\operatorname{ConditionalField}")


class Conditional(Continuous):
    """Adds a `ConditionalRV` to a model."""

    rv_type = ConditionalRV
    rv_op = ConditionalRV.rv_op

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> TensorVariable:
        """Create the distribution outside a model."""
        return super().dist(parameters, **kwargs)


def without_conditionals(model: pm.Model) -> pm.Model:
    """Return the model without its predictions, so that it can be sampled again."""

    def is_prediction(variable: Any) -> bool:
        return any(v.owner and isinstance(v.owner.op, ConditionalRV) for v in ancestors([variable]))

    if not any(map(is_prediction, model.free_RVs)):
        return model
    graph = fgraph_from_model(model)[0]
    for index in reversed(range(len(graph.outputs))):
        if is_prediction(graph.outputs[index]):
            graph.remove_output(index)
    return model_from_fgraph(graph, mutate_fgraph=True)
