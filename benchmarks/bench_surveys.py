"""INLA and the likelihood methods against long NUTS runs, on real count surveys.

Two of them are read from the folder in SKEWFIELD_DATA, and are skipped without it:
rongelap.csv, from R's geoR (Diggle, Tawn and Moyeed, 1998), with columns x, y, counts and seconds;
loaloa.csv, from R's spaMM (Diggle and others, 2007), with longitude, latitude, npos and ntot.
"""

import numpy as np
import pandas as pd
from harness import public_data, report, run, scattered

import skewfield as sf


def _against_nuts(name: str, model: sf.SpatialModel) -> None:
    exact = sf.fit(model, seed=1, draws=5000, progress=False)
    fits = {
        k: sf.fit(model, "inla", seed=1, marginals=k, progress=False)
        for k in ("laplace", "gaussian")
    }
    sampled, found = exact.summary(), fits["laplace"]
    worst = {
        k: ((f.summary()["mean"] - sampled["mean"]) / sampled["sd"]).abs().max()
        for k, f in fits.items()
    }
    ratios = np.round(found.summary()["sd"] / sampled["sd"], 2).to_dict()
    note = (
        f"by {found.info['marginals']}; uncorrected {worst['gaussian']:.2f}; sd ratios {ratios}; "
    )
    note += f"passes: {found.converged}; "
    note += f"{found.info['seconds']:.1f} s against {exact.info['seconds']:.0f} s"
    report(f"{name}, INLA's worst mean in posterior sds", worst["laplace"], most=0.15, note=note)


def bundled() -> None:
    """Check the binary meuse case, and the SIDS counts."""
    meuse, sids = map(sf.datasets.load, ("meuse", "sids"))
    _against_nuts(
        "meuse", sf.SpatialModel("lime ~ sqrt(dist)", meuse, family="binomial", field="gaussian")
    )
    options = {"family": "poisson", "exposure": "births74", "field": "gaussian"}
    _against_nuts("sids", sf.SpatialModel("deaths74 ~ 1", sids, **options))


def rongelap() -> None:
    """Fit radiation counts that run to thousands, where the methods should nearly agree."""
    if (data := public_data("rongelap.csv")) is not None:
        model = sf.SpatialModel(
            "counts ~ 1", data, family="poisson", exposure="seconds", field="gaussian"
        )
        _against_nuts("Rongelap", model)
        for method in ("laplace", "aemg", "mcemg", "hmcemg", "qpem"):
            print(f"       {method}: sigma {sf.fit(model, method, seed=1).estimates['sigma']:.3f}")


def loaloa() -> None:
    """Fit village prevalences."""
    if (data := public_data("loaloa.csv")) is not None:
        options = {"family": "binomial", "trials": "ntot", "field": "gaussian", "lonlat": True}
        _against_nuts(
            "Loa loa", sf.SpatialModel("npos ~ 1", data, ("longitude", "latitude"), **options)
        )


def binary_pairs() -> None:
    """Measure qpem's coverage on 100 presence surveys whose range is a quarter of their width."""
    truth, options = (
        {"beta[Intercept]": -0.5, "beta[c]": 0.2, "sigma": 0.8, "phi": 5},
        {"family": "binomial", "field": "gaussian"},
    )
    tables = []
    for seed in range(100):
        data = sf.simulate("n ~ c", truth, scattered(243), seed=seed, **options)
        table = sf.fit(
            sf.SpatialModel("n ~ c", data, **options), "qpem", seed=seed, progress=False
        ).summary()
        tables.append(
            table.assign(covered=pd.Series(truth).between(table["lower"], table["upper"])).dropna()
        )
    print(pd.concat(tables).groupby(level=0)["covered"].agg(["mean", "size"]))


if __name__ == "__main__":
    run(bundled, rongelap, loaloa, binary_pairs)
