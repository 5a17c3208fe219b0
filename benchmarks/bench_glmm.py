"""NUTS on the papers' sparse counts, where plain PyMC's non-centring is at its best."""

from typing import Any

from harness import in_new_process, report, run, scattered, timed
from threadpoolctl import threadpool_limits

import skewfield as sf

TRUTH = {"beta": [-2.5, 0.8], "sigma": 1, "phi": 4, "gamma": 0.95}
# Plain PyMC's eigendecomposition is too slow for long chains, and hardly mixes anyway.
LENGTHS = {"gaussian": {"draws": 2000, "tune": 600}, "fcsn": {"draws": 300, "tune": 300}}


def speed() -> None:
    """Compare the worst parameter's ESS per second, with compiling left out on both sides."""
    import arviz as az
    import nutpie
    from baselines import eigh_poisson, gp_poisson

    data = sf.simulate("n ~ c", TRUTH, scattered(200), family="poisson", field="csn", seed=1)
    for field, baseline, least in (("gaussian", gp_poisson, 25), ("fcsn", eigh_poisson, 30)):
        model = sf.SpatialModel("n ~ c", data, family="poisson", field=field)
        length = LENGTHS[field] | {"chains": 2}
        sf.fit(model, draws=4, tune=5, progress=False)
        fit = sf.fit(model, seed=1, progress=False, **length)
        ess = fit.summary()["ess_bulk"].min()
        compiled = nutpie.compile_pymc_model(baseline(model))
        with threadpool_limits(1):
            seconds, trace = timed(nutpie.sample, compiled, seed=1, progress_bar=False, **length)
        theirs = az.summary(
            trace, var_names=list(fit.idata["posterior"].data_vars), round_to="none"
        )["ess_bulk"].min()
        note = (
            f"ESS {ess:.0f} in {fit.info['seconds']:.1f} s against {theirs:.0f} in {seconds:.0f} s"
        )
        report(
            f"ESS per second over {baseline.__name__}'s",
            ess / fit.info["seconds"] / (theirs / seconds),
            least,
            note=note,
        )


def _large_fit(data: Any) -> float:
    model = sf.SpatialModel("n ~ c", data, family="poisson")
    return sf.fit(model, seed=1, draws=100, tune=100, chains=2, progress=False).info["seconds"]


def memory() -> None:
    """Run short FCSN chains on 1,000 sites. Longer ones add 8 kB a draw, and tables are capped."""
    truth = {"beta": [0, 0.8], "sigma": 1, "phi": 4, "lam": 2.5}
    seconds, peak = in_new_process(
        _large_fit, sf.simulate("n ~ c", truth, scattered(1000), family="poisson", seed=1)
    )
    report("GB for 1,000 sites", peak, most=4, note=f"{seconds:.0f} s")


if __name__ == "__main__":
    run(speed, memory)
