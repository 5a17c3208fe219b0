"""The "fit" of a continuous response whose parameters are all fixed."""

import pandas as pd

from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.objectives.regression import Regression, require_finite
from skewfield.models.base import Model
from skewfield.models.specification import one_response
from skewfield.results.outcome import Outcome, estimates_group


def plug_in(model: Model) -> Outcome:
    """Return the fixed values, with their log likelihood."""
    values = model.parameters.fixed
    if model.plan.factorisation:
        loglik = MarginalLikelihood(model)(values)[0]
    else:
        loglik = Regression(one_response(model), None).log_likelihood(values, None)
    require_finite(loglik, model)
    groups = estimates_group(pd.DataFrame({"estimate": model.parameters.priors}, dtype=float))
    return Outcome(values.vector[None, None], info={"loglik": float(loglik)}, groups=groups)
