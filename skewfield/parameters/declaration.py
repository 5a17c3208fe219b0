"""What a part says of each of its parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from skewfield.parameters.priors import Prior


@dataclass(frozen=True)
class Scales:
    """The sizes in the data that default priors follow, so that units change no answer."""

    centre: float
    """A typical value of the linear predictor."""
    effect: float
    """The prior sd of the effect of moving a covariate by its own sd."""
    field: float
    """A typical value of σ."""
    spacing: float
    """The usual distance to a site's nearest neighbour."""
    extent: float
    """The diameter of the sampled area."""
    interval: float = 1.0
    duration: float = 1.0
    """The usual gap between times, and from the first to the last."""
    is_latent: bool = False
    """Whether the field is seen only through counts or amounts."""
    level: float = 1.0
    """The mean size of the response."""


@dataclass(frozen=True)
class Parameter:
    """One scalar parameter of a term, a covariance, a field or a response.

    Attributes
    ----------
    name : str
        Its label in summaries, priors and ArviZ. A term's is followed by the term's name, as in
        ``sd[season]``.
    meaning : str
        The report's sentence about it. ``{distance}`` stands for the unit of distance.
    prior : Prior
        Its default prior, or a function from the data's `Scales` to that.
    lower, upper : float
        The bounds that it lies strictly between.
    start : float
        Where fits start, unless its part finds a better value in the data.
    may_be_zero : bool
        Whether it can be fixed at a lower bound of zero.
    is_profiled : bool
        Whether `ml` gives it a profile interval, because its likelihood is far from quadratic.
    search_limit : float, optional
        For a skewness, whose likelihood can rise to a cliff: likelihood methods stay within ± this.
    ellipse : tuple of str, optional
        For an angle, which is periodic: the names of the ellipse's ratio and its longest range.
    unit : float
        A large change in it, on the log or logit scale if it has bounds. It scales a fit's steps.

    Examples
    --------
    >>> import skewfield as sf
    >>> prior = sf.Prior("HalfNormal", sigma=1)
    >>> sf.Parameter("sd", "how far the months differ", prior, lower=0, start=0.5).upper
    inf
    """

    name: str
    meaning: str
    prior: Prior | Callable[[Scales], Prior]
    lower: float = -math.inf
    upper: float = math.inf
    start: float = 0.0
    may_be_zero: bool = False
    is_profiled: bool = False
    search_limit: float | None = None
    ellipse: tuple[str, str] | None = None
    unit: float = 1.0


def default_prior(parameter: Parameter, scales: Scales) -> Prior:
    """Return the prior that a parameter has, unless a model is given another."""
    return parameter.prior if isinstance(parameter.prior, Prior) else parameter.prior(scales)
