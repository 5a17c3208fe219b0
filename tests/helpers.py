"""Reference values, and slow, obvious versions of the mathematics to test against."""

import json
import resource
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

import skewfield as sf
from skewfield.inference.mcmc.driver import target_of
from skewfield.inference.methods import METHODS, run_method
from skewfield.models.joint_model import model_of
from skewfield.results.several.fit import JointFit

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
SKEWS = {
    "gaussian": {},
    "fcsn": {"lam": 2.5},
    "stationary_csn": {"gamma": 0.85},
    "csn": {"gamma": 0.85},
}
LAWS = SKEWS | {"nig": {"skew": 0.5, "tail": 1.5}}
B = np.sqrt(2 / np.pi)


def unit_grid(columns, rows):
    return np.array([(i, j) for i in range(columns) for j in range(rows)], dtype=float)


def scattered(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"x": rng.uniform(0, 10, n), "y": rng.uniform(0, 10, n), "c": rng.normal(size=n)}
    )


def correlation(points, phi, nugget=0.0, nu=0.5):
    x = np.sqrt(2 * nu) * cdist(points, points) / phi + np.eye(len(points))
    matrix = (1 - nugget) * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.fill_diagonal(matrix, 1)
    return matrix


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def as_csn(field, c, mu, sigma, skew):
    """A field's parameters as a general CSN."""
    eye, zero = np.eye(len(c)), np.zeros(len(c))
    if field == "fcsn":
        delta = skew / np.hypot(1, skew)
        scale = sigma / np.sqrt(1 - (B * delta) ** 2)
        location = mu - B * delta * scale * power(c, 0.5).sum(axis=1)
        return location, scale**2 * c, skew / scale * power(c, -0.5), zero, eye
    gamma = skew / sigma * (power(c, -0.5) if field == "stationary_csn" else eye)
    return mu + zero, sigma**2 * c, gamma, zero, (1 - skew**2) * eye


def nig_law(s, kappa):
    a = 1 / (np.sqrt(kappa) * (1 - s * s))
    c = a * np.sqrt(1 - s * s)
    d = 1 / (kappa * c)
    return stats.norminvgauss(a * d, a * s * d, loc=-d * a * s / c, scale=d)


def field_logp(field, c, residual, sigma, skew=0.0, tail=None):
    """A field's log density through SciPy. The csn normaliser is exact for up to three sites, and
    is left out for more."""
    if field == "nig":
        with np.errstate(divide="ignore"):
            logs = nig_law(skew, tail).logpdf(residual @ power(c, -0.5) / sigma)
        return logs.sum(axis=-1) - np.linalg.slogdet(sigma**2 * c)[1] / 2
    location, cov, gamma, _, delta = as_csn(field, c, 0.0, sigma, skew)
    values, vectors = np.linalg.eigh(cov)
    centred = residual - location
    logp = stats.norm.logpdf(centred @ vectors, 0, np.sqrt(values)).sum(axis=-1)
    logp = logp + special.log_ndtr(centred @ gamma.T / np.sqrt(np.diag(delta))).sum(axis=-1)
    n = len(c)
    if field != "csn":
        return logp + n * np.log(2)
    angles = np.arcsin(skew**2 * c[np.triu_indices(n, 1)]).sum()
    return logp - (np.log(2.0**-n + angles / (2 ** (n - 1) * np.pi)) if n <= 3 else 0)


def finite_differences(function, x, step=1e-5):
    x = np.asarray(x, dtype=float)
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(x.size)]
    )


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SkewfieldWarning)
        yield


def fit(model, method="nuts", seed=1, **options):
    with quietly():
        return sf.fit(model, method, seed=seed, progress=False, **options)


def planned(model, method, **forced):
    """A model's specification under a method's plan, with some of its choices replaced."""
    source = model_of(model)
    return source.planned(replace(METHODS[method].plan(source), **forced))


def sampled_target(model):
    return target_of(planned(model, "nuts"))


def fit_by_plan(model, method, forced, **options):
    kind = JointFit if isinstance(model, sf.JointModel) else sf.Fit
    with quietly():
        return kind(model, *run_method(model_of(model), method, 1, False, options, forced))


def assert_agree(first, second, tolerance=4):
    """Two samplers' means and sds differ by no more than their Monte Carlo errors allow."""
    a, b = first.summary(), second.summary()
    assert sorted(a.index) == sorted(b.index)
    z = (a["mean"] - b["mean"]) / np.hypot(a["mcse_mean"], b["mcse_mean"])
    assert (z.abs() < tolerance).all(), z
    spreads = [_spreads(each).reindex(a.index) for each in (first, second)]
    z = (spreads[0]["sd"] - spreads[1]["sd"]) / np.hypot(*(each["mcse_sd"] for each in spreads))
    assert (z.abs() < tolerance).all(), z


def _spreads(result):
    import arviz as az

    posterior = result.idata["posterior"].to_dataset()
    names = {label.split("[")[0] for label in result.summary().index} | {*result.summary().index}
    return az.summary(posterior[[k for k in posterior if k in names]], round_to="none")


@contextmanager
def full_disk():
    """Let no file grow past 10 kB, which fails a write as a full disk does."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
