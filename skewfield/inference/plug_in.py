"""The "fit" of a continuous response whose parameters are all fixed."""

import pandas as pd

from skewfield.inference.objectives.regression import Regression, require_finite
from skewfield.models.specification import Specification
from skewfield.results.outcome import Outcome, estimates_group


def plug_in(model: Specification) -> Outcome:
    """Return the fixed values, with their log likelihood."""
    values = model.parameters.fixed
    require_finite(loglik := float(Regression(model, None).log_likelihood(values, None)), model)
    groups = estimates_group(pd.DataFrame({"estimate": model.parameters.priors}, dtype=float))
    return Outcome("fixed", values.vector[None, None], info={"loglik": loglik}, groups=groups)
