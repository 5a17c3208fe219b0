"""A skew field on a lattice: beside PyMC's HSGP, at 50,000 sites, and on real counts.

It also checks integrated leave-one-out, and centring, for a latent `SpatialField`. The surveys are
read from the folder in SKEWFIELD_DATA.
"""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from harness import public_data, report, run, scattered, timed
from scipy import stats
from scipy.special import expit, logsumexp

import skewfield as sf

QUIET = {"seed": 1, "progress": False}
NODES = 20
LATTICE = {"family": "poisson", "kernel": "matern32"}


def _sample(model: pm.Model, **options: Any) -> Any:
    settings = {"draws": 1000, "tune": 500, "chains": 2, "random_seed": 1, "quiet": True}
    return pm.sample(model=model, nuts_sampler="nutpie", **settings | options)


def _worst_rate(idata: Any, names: list[str]) -> float:
    ess = az.ess(idata, var_names=names).to_dataset()
    return (
        min(float(each.min()) for each in ess.values()) / idata["posterior"].attrs["sampling_time"]
    )


def _fit_and_score(kind: str, fitted: pd.DataFrame, held_out: pd.DataFrame, is_binary: bool) -> Any:
    """Return the worst ESS a second of the parameters, and each held-out row's log density."""
    sites, new = (rows[["x", "y"]].to_numpy() for rows in (fitted, held_out))
    with pm.Model() as model:
        level, slope = pm.Normal("level", 0, 3), pm.Normal("slope", 0, 1)
        sigma = pm.HalfNormal("sigma", 2)
        phi = pm.LogNormal("phi", np.log(np.ptp(sites, axis=0).max() / 8), 0.5)
        names = ["level", "slope", "sigma", "phi"]
        if kind == "hsgp":
            kernel = sigma**2 * pm.gp.cov.Matern32(2, phi)
            hsgp = pm.gp.HSGP([NODES, NODES], c=1.5, cov_func=kernel)
            w = hsgp.prior("w", sites)
        else:
            skew = pm.Normal("skew", 0, 3)
            names.append("skew")
            w = sf.LatticeField("w", sites, 0, sigma, phi, skew, kernel="matern32", nodes=NODES)
        eta = level + slope * fitted["c"].to_numpy() + w
        if is_binary:
            pm.Bernoulli("n", logit_p=eta, observed=fitted["n"])
        else:
            pm.Poisson("n", pm.math.exp(eta), observed=fitted["n"])
        idata = _sample(model, var_names=[each.name for each in model.free_RVs])
        at_new = (
            hsgp.conditional("new", new)
            if kind == "hsgp"
            else sf.LatticeField.conditional("new", w, new)
        )
        pm.Deterministic("eta", level + slope * held_out["c"].to_numpy() + at_new)
        some = idata["posterior"].to_dataset().thin(draw=4)
        eta = pm.compute_deterministics(some, var_names=["eta"], progressbar=False)["eta"]
    eta = eta.to_numpy().reshape(-1, len(new))
    law = stats.bernoulli(expit(eta)) if is_binary else stats.poisson(np.exp(eta))
    logs = logsumexp(law.logpmf(held_out["n"].to_numpy()), axis=0) - np.log(len(eta))
    return _worst_rate(idata, names), logs


def _beside_hsgp(name: str, fitted: pd.DataFrame, held_out: pd.DataFrame, is_binary: bool) -> None:
    ours, theirs = (_fit_and_score(k, fitted, held_out, is_binary) for k in ("lattice", "hsgp"))
    note = f"{ours[0]:.2f} against {theirs[0]:.2f}"
    report(f"{name}, worst ESS a second over HSGP's", ours[0] / theirs[0], 0.7, note=note)
    gains = ours[1] - theirs[1]
    note = f"± {gains.std() * len(gains) ** 0.5:.1f}, of {theirs[1].sum():.1f}"
    report(f"{name}, held-out nats over HSGP's", gains.sum(), 0, note=note)


def _simulated(sites: int, nodes: int, seed: int) -> tuple[pd.DataFrame, dict[str, float]]:
    rows = scattered(sites, seed)
    truth = {"beta[Intercept]": 0.5, "beta[c]": 0.3, "sigma": 1.0, "lam": 5.0}
    truth["phi"] = np.ptp(rows["x"]) / 8
    rows["c"] = np.random.default_rng(seed).normal(size=sites)
    return sf.simulate("n ~ c", truth, rows, seed=seed, lattice=nodes, **LATTICE), truth


def simulated() -> None:
    """Fit 2,000 sites, and score 1,000 more."""
    rows = _simulated(3000, NODES, 1)[0]
    _beside_hsgp("2,000 sites", rows[:2000], rows[2000:], False)


def _hemlock() -> pd.DataFrame | None:
    stands = public_data("mi_tsca.csv.gz")
    if stands is None:
        return None
    return stands.assign(n=stands["TSCA"], c=stats.zscore(stands["MIN"]))


def hemlock() -> None:
    """Fit all but every tenth of 17,743 stands."""
    if (stands := _hemlock()) is not None:
        is_held_out = np.arange(len(stands)) % 10 == 0
        _beside_hsgp("hemlock", stands[~is_held_out], stands[is_held_out], True)


def many_sites() -> None:
    """Fit a skew Poisson GLMM at 50,000 sites from a formula, on the defaults."""
    rows, truth = _simulated(50_000, 30, 2)
    seconds, fit = timed(sf.fit, sf.SpatialModel("n ~ c", rows, lattice=30, **LATTICE), **QUIET)
    print(fit, fit.info)
    report("50,000 sites, minutes", seconds / 60, most=15, note=f"converged: {fit.converged}")
    table = fit.summary()
    covered = pd.Series(truth)[table.index].between(table["lower"], table["upper"])
    report("parameters inside their 95% intervals", covered.sum(), len(covered))
    seconds, link = timed(fit.predict, rows[::10], target="link", progress=False)
    eta = (0.5 + 0.3 * rows["c"] + rows["latent_field"])[::10].to_numpy()
    inside = float(((link["lower"] < eta) & (eta < link["upper"])).mean())
    report("coverage of the log rate", inside, 0.9, 0.98, note=f"mapped in {seconds:.0f} s")


def real_counts() -> None:
    """See whether any survey's leave-one-out score gains from the skewness."""
    surveys = {
        "rongelap.csv": ("counts ~ 1", {"family": "poisson", "exposure": "seconds"}),
        "loaloa.csv": ("npos ~ 1", {"family": "binomial", "trials": "ntot"}),
        "gambia.csv": ("pos ~ netuse", {"family": "binomial"}),
    }
    for name, (formula, options) in surveys.items():
        if (rows := public_data(name)) is None:
            continue
        rows = rows.rename(columns={"longitude": "x", "latitude": "y"})
        fits = {
            field: sf.fit(
                sf.SpatialModel(formula, rows, field=field, **options),
                draws=500,
                chains=2,
                **QUIET,
            )
            for field in ("gaussian", "fcsn")
        }
        gains = np.subtract(*(fits[k].loo().pointwise["log_density"] for k in ("fcsn", "gaussian")))
        lam = fits["fcsn"].summary().loc["lam", ["lower", "upper"]].round(1).tolist()
        error = gains.std() * len(gains) ** 0.5
        print(f"{name}: {gains.sum():+.1f} ± {error:.1f} nats; lam in {lam}", flush=True)


def _villages(rows: pd.DataFrame, is_fitted: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        given = pm.Normal("level", -2, 2), pm.HalfNormal("sigma", 2), pm.LogNormal("phi", -0.5, 0.5)
        w = sf.SpatialField("w", rows[["longitude", "latitude"]], *given, field="gaussian")
        own = rows[is_fitted]
        pm.Binomial("y", own["ntot"], logit_p=w[np.flatnonzero(is_fitted)], observed=own["npos"])
    return model


def loaloa() -> None:
    """Hold integrated leave-one-out to refits, each without a few villages that are far apart."""
    if (rows := public_data("loaloa.csv")) is None:
        return
    rows = rows.sort_values(["longitude", "latitude"])
    model = _villages(rows, np.ones(len(rows), dtype=bool))
    idata = _sample(model)
    plain = az.loo(pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False), True)
    ours = az.loo(sf.compute_log_likelihood(idata, model=model, progress=False), True)
    note = f"{float((plain.pareto_k > 0.7).mean()):.0%} without integrating"
    report("share of high Pareto k", float((ours.pareto_k > 0.7).mean()), most=0.05, note=note)
    gaps = []
    for first in (3, 11, 19):
        is_out = np.arange(len(rows)) % 25 == first
        w = _sample(_villages(rows, ~is_out), draws=3000)["posterior"]["w"].to_numpy()[..., is_out]
        logs = stats.binom.logpmf(rows["npos"][is_out], rows["ntot"][is_out], expit(w))
        gaps += list(logsumexp(logs, axis=(0, 1), b=1 / 6000) - ours.elpd_i.to_numpy()[is_out])
    note = f"rms {np.sqrt(np.mean(np.square(gaps))):.2f} over {len(gaps)} villages"
    report("mean gap from refitting, in nats a village", abs(np.mean(gaps)), most=0.05, note=note)


def centring() -> None:
    """Sample a zero-inflated Poisson model at 200 sites in each way."""
    rows = _simulated(200, 12, 3)[0]
    counts = rows["n"] * (np.random.default_rng(3).random(200) < 0.7)
    for kind in ("centred", "intercept outside mu", "non-centred", "lattice"):
        with pm.Model() as model:
            level = pm.Normal("level", 0, 2)
            mu = 0 if kind == "intercept outside mu" else level
            given = pm.HalfNormal("sigma", 1), pm.LogNormal("phi", 1, 0.5), pm.Normal("skew", 0, 3)
            own: Any = {"nodes": 12} if kind == "lattice" else {"centered": kind != "non-centred"}
            field = sf.LatticeField if kind == "lattice" else sf.SpatialField
            w = field("w", rows[["x", "y"]], mu, *given, **own)
            rate = pm.math.exp(w + level - mu)
            pm.ZeroInflatedPoisson("n", pm.Beta("psi", 2, 2), rate, observed=counts)
        idata = _sample(model, draws=500, tune=400)
        worst = _worst_rate(idata, ["level", "sigma", "phi", "skew", "psi"])
        divergences = int(idata["sample_stats"]["diverging"].sum())
        print(f"{kind}: worst ESS a second {worst:.2f}; {divergences} divergences", flush=True)


if __name__ == "__main__":
    run(simulated, hemlock, many_sites, real_counts, loaloa, centring)
