"""The "fit" of a continuous response whose parameters are all fixed."""

from typing import Any

import pandas as pd

from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.objectives.regression import Regression, require_finite
from skewfield.latent import propagate
from skewfield.models.latent_system import latent_system
from skewfield.models.specification import Specification
from skewfield.results.outcome import Outcome, estimates_group


def plug_in(model: Specification) -> Outcome:
    """Return the fixed values, with their log likelihood."""
    values = model.parameters.fixed
    info: dict[str, Any] = {}
    if model.has_several_parts:
        info["loglik"] = MarginalLikelihood(latent_system(model), propagate)(values)[0]
        info["approximation"] = "ep"
    else:
        info["loglik"] = float(Regression(model, None).log_likelihood(values, None))
    require_finite(info["loglik"], model)
    groups = estimates_group(pd.DataFrame({"estimate": model.parameters.priors}, dtype=float))
    return Outcome("fixed", values.vector[None, None], info=info, groups=groups)
