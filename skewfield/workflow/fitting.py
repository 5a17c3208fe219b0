"""The one way in to every method, for a single response or for several."""

from typing import Any

from skewfield.inference.automatic import AUTO
from skewfield.inference.methods import fit_quietly
from skewfield.models.joint_model import JointModel
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.check.checks import warn_of
from skewfield.results.outcome import Interrupted


def fit(
    model: SpatialModel | JointModel,
    method: str = "nuts",
    *,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Fit a model, and warn of anything that `Fit.check` finds.

    Parameters
    ----------
    model : SpatialModel or JointModel
        With a continuous response and every parameter fixed, the result is the plug-in fit.
        A joint model takes "ml", "laplace", "inla", "nuts", "hmc" or "metropolis".
    method : str
        "auto" gives the quickest posterior that passes its checks, and ``fit.method`` says which.
        Bayesian: "nuts", "hmc", "metropolis", "gibbs" or "inla". Maximum likelihood, which
        ignores priors: "ml", "laplace", "mcemg", "hmcemg", "aemg", "qpem" or "apem".
    seed : int, optional
        The same seed gives the same result. If omitted, one is drawn and kept in ``fit.info``.
    progress : bool
        Whether to show progress bars.
    **options
        Samplers take ``draws``, ``tune``, ``chains``, ``target_accept`` and ``cores``, and
        "nuts" ``max_treedepth``. Without ``draws``, a run that misses the convergence targets is
        extended; ``max_draws`` says how far, even beside ``draws``. Ctrl-C stops a sampler, and
        returns the draws so far.
        Likelihood methods take ``max_iterations``; docs/methods.md lists the rest.

    Returns
    -------
    Fit
        Estimates, draws, checks, predictions and scores.

    Raises
    ------
    InputError
        If the method cannot fit the model, or has no such option. It names those that can.

    References
    ----------
    Hoffman and Gelman (2014), The No-U-Turn sampler.
    Rue, Martino and Chopin (2009), Approximate Bayesian inference for latent Gaussian models by
    using integrated nested Laplace approximations.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> round(sf.fit(model, "ml").loglik, 1)
    -74.9
    """
    try:
        result = fit_quietly(model, method, seed=seed, progress=progress, **options)
    except Interrupted as stopped:
        result = stopped.result
    warn_of(result.check(), f"The {result.method if method == AUTO else method} fit")
    return result
