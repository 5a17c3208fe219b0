"""The latent posterior: given a fit's parameters, the law of everything that it did not see.

Predictions, scores and checks ask a `Posterior`, which the fit's plan names.
"""

from collections.abc import Callable

from skewfield.results.posterior.base import Posterior
from skewfield.results.posterior.draws import DrawnPosterior
from skewfield.results.posterior.hurdle import HurdlePosterior
from skewfield.results.posterior.lattice import LatticePosterior
from skewfield.results.posterior.pairwise import PairwisePosterior
from skewfield.results.posterior.plug_in import PlugInPosterior
from skewfield.results.posterior.system import SystemPosterior
from skewfield.results.record import FitRecord

_KINDS: dict[str, Callable[[FitRecord], Posterior]] = {
    "draws": DrawnPosterior,
    "system": SystemPosterior,
    "plug-in": PlugInPosterior,
    "lattice": LatticePosterior,
    "pairwise": PairwisePosterior,
}


def posterior_of(fit: FitRecord) -> Posterior:
    """Return a fit's latent posterior."""

    def build() -> Posterior:
        own = _KINDS[fit.plan.posterior](fit)
        return HurdlePosterior(own, posterior_of(fit.zero)) if fit.zero else own

    return fit.keeping("posterior_of", build)
