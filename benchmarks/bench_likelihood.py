"""The likelihood methods beside GPBoost, and the pairwise methods on large data."""

from functools import partial
from typing import Any

import numpy as np
from harness import in_new_process, medians, report, run, unit_grid

import skewfield as sf
from skewfield.covariance.model import Covariance

TRUTH = {"beta": 0, "sigma": 0.5**0.5, "phi": 1}
GAUSSIAN = {"field": "gaussian", "kernel": "matern32"}
BINOMIAL = GAUSSIAN | {"family": "binomial", "trials": "m"}
LIMITS = {"laplace": 1, "apem": 2, "qpem": 2, "aemg": 10, "mcemg": 100, "hmcemg": 100}


def _ours(data: Any, options: dict[str, Any], method: str) -> Any:
    return sf.fit(sf.SpatialModel("z ~ 1", data, **options), method, seed=1, progress=False)


def _gpboost(data: Any, is_binomial: bool, errors: bool) -> Any:
    import gpboost

    extra = (
        {"likelihood": "binomial_logit", "weights": data["m"].to_numpy(float)}
        if is_binomial
        else {}
    )
    peer = gpboost.GPModel(
        gp_coords=data[["x", "y"]].to_numpy(), cov_function="matern", cov_fct_shape=1.5, **extra
    )
    peer.fit(
        y=(data["z"] / (data["m"] if is_binomial else 1)).to_numpy(), X=np.ones((len(data), 1))
    )
    if errors:
        peer.get_cov_pars(std_err=True)
        peer.get_coef(std_err=True)
    return peer


def speed() -> None:
    """Time estimates with standard errors, on the 2021a setting. Ours always include them."""
    sites = unit_grid(20).assign(m=5)
    counts = sf.simulate("z ~ 1", TRUTH, sites, seed=1, **BINOMIAL)
    continuous = sf.simulate("z ~ 1", TRUTH | {"nugget": 0.2}, sites, seed=1, **GAUSSIAN)
    for data, options, limits in ((counts, BINOMIAL, LIMITS), (continuous, GAUSSIAN, {"ml": 1})):
        peer = partial(_gpboost, data, data is counts)
        loglik = _ours(data, options, next(iter(limits))).loglik
        np.testing.assert_allclose(loglik, -peer(False).get_current_neg_log_likelihood(), atol=1e-2)
        calls = {method: partial(_ours, data, options, method) for method in limits}
        seconds = medians(calls | {"peer": partial(peer, True), "bare": partial(peer, False)})
        for method, most in limits.items():
            note = (
                f"{seconds[method]:.2f} s against {seconds['peer']:.2f} s "
                f"({seconds['bare']:.2f} s without errors)"
            )
            report(
                f"{method} time over GPBoost's",
                seconds[method] / seconds["peer"],
                most=most,
                note=note,
            )


def _pairwise(side: int, method: str) -> float:
    from skewfield.solvers.sequential import SequentialField
    from skewfield.space import Sites

    data, rng = unit_grid(side).assign(m=5), np.random.default_rng(1)
    field = SequentialField(
        Sites(data[["x", "y"]].to_numpy()), Covariance(sf.Matern(1.5)), np.array([1.0, 0]), rng
    )
    data["z"] = rng.binomial(
        5, 1 / (1 + np.exp(-TRUTH["sigma"] * field.colour(rng.standard_normal(len(data)))))
    )
    _ours(data[:300], BINOMIAL, method)
    return _ours(data, BINOMIAL, method).info["seconds"]


def scaling() -> None:
    """Fit 10,000 and 100,489 sites."""
    for method in ("apem", "qpem"):
        (small, low), (large, high) = (
            in_new_process(_pairwise, side, method) for side in (100, 317)
        )
        report(
            f"{method} time for ten times the sites",
            large / small,
            most=13,
            note=f"{large:.0f} s against {small:.1f} s",
        )
        report(f"{method} GB for 100,000 sites", high, most=2, note=f"{low:.2f} GB for 10,000")


if __name__ == "__main__":
    run(speed, scaling)
