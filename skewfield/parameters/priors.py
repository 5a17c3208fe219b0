"""Prior distributions, named and parameterised as in PyMC."""

import math
from collections.abc import Callable
from functools import lru_cache
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skewfield.errors import InputError, choose
from skewfield.parameters import prior_density as form

# Each family maps PyMC's parameters to a SciPy distribution and a compiled form (code, a, b, c).
_FAMILIES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Normal": lambda mu=0.0, sigma=1.0: (stats.norm(mu, sigma), form.NORMAL, mu, sigma),
    "HalfNormal": lambda sigma=1.0: (stats.halfnorm(0, sigma), form.NORMAL, 0, sigma),
    "TruncatedNormal": lambda mu=0.0, sigma=1.0, lower=-math.inf, upper=math.inf: (
        stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma),
        *(form.NORMAL, mu, sigma),
    ),
    "StudentT": lambda nu, mu=0.0, sigma=1.0: (stats.t(nu, mu, sigma), form.STUDENT, mu, sigma, nu),
    "HalfStudentT": lambda nu, sigma=1.0: (_half_t(nu, scale=sigma), form.STUDENT, 0, sigma, nu),
    "Cauchy": lambda alpha, beta: (stats.cauchy(alpha, beta), form.STUDENT, alpha, beta, 1),
    "HalfCauchy": lambda beta: (stats.halfcauchy(0, beta), form.STUDENT, 0, beta, 1),
    "Laplace": lambda mu, b: (stats.laplace(mu, b), form.LAPLACE, mu, b),
    "LogNormal": lambda mu=0.0, sigma=1.0: (
        stats.lognorm(sigma, 0, math.exp(mu)),
        *(form.LOG_NORMAL, mu, sigma),
    ),
    "Gamma": lambda alpha, beta: (stats.gamma(alpha, 0, 1 / beta), form.GAMMA, alpha, beta),
    "Exponential": lambda lam=1.0: (stats.expon(0, 1 / lam), form.GAMMA, 1, lam),
    "InverseGamma": lambda alpha, beta=1.0: (
        stats.invgamma(alpha, 0, beta),
        *(form.INVERSE_GAMMA, alpha, beta),
    ),
    "Weibull": lambda alpha, beta: (stats.weibull_min(alpha, 0, beta), form.WEIBULL, alpha, beta),
    "Beta": lambda alpha, beta: (stats.beta(alpha, beta), form.BETA, alpha, beta),
    "TanhNormal": lambda mu=0.0, sigma=1.0: (
        stats.johnsonsb(-mu / sigma, 0.5 / sigma, -1, 2),
        *(form.TANH, mu, sigma),
    ),
    "ExpRayleigh": lambda sigma=1.0: (_exp_rayleigh(sigma), form.EXP_RAYLEIGH, sigma),
    "Uniform": lambda lower=0.0, upper=1.0: (stats.uniform(lower, upper - lower), form.FLAT),
    "PCSd": lambda above, prob: _FAMILIES["Exponential"](-math.log(prob) / above),
    "PCRange": lambda below, prob, dimensions=2: (
        stats.invweibull(dimensions / 2, 0, scale := pc_range_scale(below, prob, dimensions)),
        *(form.WEIBULL, -dimensions / 2, scale),
    ),
}
# PyMC also lets these be given by their mean and standard deviation.
_FROM_MOMENTS: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "Gamma": lambda m, s: (m**2 / s**2, m / s**2),
    "InverseGamma": lambda m, s: (2 + m**2 / s**2, m * (1 + m**2 / s**2)),
    "Beta": lambda m, s: (m * (m * (1 - m) / s**2 - 1), (1 - m) * (m * (1 - m) / s**2 - 1)),
}


def pc_range_scale(below: float, prob: float, dimensions: float) -> float:
    """Return the scale of φ's Fréchet law. R-INLA's range is 2φ, where correlation is near 0.13."""
    return below / 2 * math.pow(-math.log(prob), 2 / dimensions) if prob < 1 else math.nan


class _HalfT(stats.rv_continuous):
    def _pdf(self, x: Any, nu: Any) -> Any:
        return 2 * stats.t.pdf(x, nu)

    def _cdf(self, x: Any, nu: Any) -> Any:
        return 2 * stats.t.cdf(x, nu) - 1

    def _ppf(self, p: Any, nu: Any) -> Any:
        return stats.t.ppf((1 + p) / 2, nu)


class _ExpRayleigh(stats.rv_continuous):
    def _pdf(self, x: Any, sigma: Any) -> Any:
        return stats.rayleigh.pdf(-np.log(x), scale=sigma) / x

    def _cdf(self, x: Any, sigma: Any) -> Any:
        return stats.rayleigh.sf(-np.log(x), scale=sigma)

    def _ppf(self, p: Any, sigma: Any) -> Any:
        return np.exp(-stats.rayleigh.isf(p, scale=sigma))


_half_t: Any = _HalfT(a=0.0)
_exp_rayleigh: Any = _ExpRayleigh(a=0.0, b=1.0)


class Prior:
    """A prior distribution, with PyMC's name and parameters.

    Parameters
    ----------
    name : str
        Normal, HalfNormal, TruncatedNormal, StudentT, HalfStudentT, Cauchy, HalfCauchy, Laplace,
        LogNormal, Gamma, Exponential, InverseGamma, Weibull, Beta or Uniform. PyMC lacks two more:
        TanhNormal is the tanh of a Normal, and ExpRayleigh is exp(-r) for a Rayleigh r.
        Two are penalised-complexity priors, stated as in R-INLA. ``PCSd(above, prob)`` gives an sd
        that probability of lying above a value. ``PCRange(below, prob, dimensions=2)`` is for
        ``phi``, and gives the practical range, 2 ``phi``, that probability of lying below one.
    **parameters : float or sequence of float
        In the data's own units. A prior for ``beta`` may give one value for each term.

    Raises
    ------
    InputError
        If the family is unknown, or its parameters are missing or invalid.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=3)
    Normal(mu=0, sigma=3)
    """

    def __init__(self, name: str, /, **parameters: Any) -> None:
        family = choose(_FAMILIES, name, "prior")
        try:
            values = {key: np.asarray(value, dtype=float) for key, value in parameters.items()}
            if name in _FROM_MOMENTS and values.keys() == {"mu", "sigma"}:
                alpha, beta = _FROM_MOMENTS[name](values["mu"], values["sigma"])
                values = {"alpha": alpha, "beta": beta}
            signature(family).bind(**values)
            shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        except (TypeError, ValueError) as error:
            raise InputError(f"The {name} prior takes the numbers {signature(family)}.") from error
        self.name = name
        self.parameters = {key: value.tolist() for key, value in values.items()}
        if shape:
            split_prior(self, shape[0])
        elif not _is_valid(self):
            raise InputError(f"{self} has invalid parameters. Scales and shapes must be positive.")

    def __repr__(self) -> str:
        shown = (
            f"{k}={v if isinstance(v, list) else f'{v:.4g}'}" for k, v in self.parameters.items()
        )
        return f"{self.name}({', '.join(shown)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and prior_to_json(self) == prior_to_json(other)

    def __hash__(self) -> int:
        return hash((self.name, str(sorted(self.parameters.items()))))

    def __reduce__(self) -> tuple[Any, ...]:
        return prior_from_json, (prior_to_json(self),)


class PriorDensity(NamedTuple):
    """A scalar prior in the forms that computation needs."""

    scipy: Any
    lower: float
    upper: float
    compiled: tuple[float, ...]
    """The arguments of `log_prior`, then the constant that normalises it."""


@lru_cache(maxsize=2000)
def density_of(prior: Prior) -> PriorDensity:
    """Return a scalar prior's SciPy distribution, support and compiled form."""
    scipy, *arguments = _FAMILIES[prior.name](**prior.parameters)
    code, a, b, c = (float(value) for value in (*arguments, 0, 0, 0)[:4])
    median = float(scipy.median())
    (lower, upper) = map(float, scipy.support())
    kernel = getattr(form.log_prior, "py_func", form.log_prior)(code, a, b, c, median)[0]
    support = prior.parameters.get("lower", lower), prior.parameters.get("upper", upper)
    return PriorDensity(scipy, *support, (code, a, b, c, float(scipy.logpdf(median)) - kernel))


def split_prior(prior: Prior, count: int) -> list[Prior]:
    """Return one scalar prior for each of `count` values."""
    shape = np.broadcast_shapes(*map(np.shape, prior.parameters.values()))
    if shape not in ((), (count,)):
        raise InputError(f"{prior} has {shape[0]} values, where {count} are needed.")
    if not shape:
        return [prior] * count
    spread = {key: np.broadcast_to(value, count) for key, value in prior.parameters.items()}
    return [Prior(prior.name, **{k: v[i] for k, v in spread.items()}) for i in range(count)]


def are_of_one_family(priors: list[Prior | float]) -> bool:
    """Say whether some priors could be those of one vector variable."""
    kinds = {(k.name, *k.parameters) if isinstance(k, Prior) else None for k in priors}
    return len(kinds) == 1 and None not in kinds


def _is_valid(prior: Prior) -> bool:
    try:
        with np.errstate(all="ignore"):
            return math.isfinite(_FAMILIES[prior.name](**prior.parameters)[0].median())
    except (ArithmeticError, ValueError):
        return False


def prior_to_json(prior: Prior | float) -> Any:
    """Write a prior, or a fixed value, as plain data."""
    return (
        {"name": prior.name, "parameters": prior.parameters} if isinstance(prior, Prior) else prior
    )


def prior_from_json(saved: Any) -> Prior | float:
    """Undo `prior_to_json`."""
    return Prior(saved["name"], **saved["parameters"]) if isinstance(saved, dict) else float(saved)
