"""INLA's corrected form against our own NUTS, both with their defaults."""

from functools import partial
from typing import Any

import numpy as np
from harness import in_new_process, medians, report, run, scattered, timed

import skewfield as sf

TRUTH = {"beta": [-1.5, 0.5], "sigma": 1, "phi": 2}
OPTIONS = {"family": "binomial", "trials": "m", "field": "gaussian"}


def _survey(sites: int) -> Any:
    return sf.simulate("n ~ c", TRUTH, scattered(sites).assign(m=100), seed=1, **OPTIONS)


def _fit(data: Any, method: str, **options: Any) -> Any:
    return sf.fit(
        sf.SpatialModel("n ~ c", data, **OPTIONS), method, seed=1, progress=False, **options
    ).summary()


def speed() -> None:
    """Time each from the table to the summary, on a prevalence survey of 200 sites."""
    data = _survey(200)
    _fit(data, "nuts", draws=4, tune=5)
    nuts, inla = timed(_fit, data, "nuts")[0], medians({"inla": lambda: _fit(data, "inla")})["inla"]
    report("INLA speed-up over NUTS", nuts / inla, 10, note=f"{inla:.2f} s against {nuts:.1f} s")


def repeated() -> None:
    """Do the same for 120 sites with three counts each."""
    rows, options = (
        scattered(120).iloc[np.arange(360) % 120],
        {"family": "poisson", "field": "gaussian"},
    )
    data = sf.simulate("n ~ c", TRUTH | {"beta": [1, 0.5]}, rows.reset_index(), seed=1, **options)
    model = sf.SpatialModel("n ~ c", data, **options)
    found = medians(
        {k: partial(sf.fit, model, k, seed=1, progress=False) for k in ("nuts", "inla")}, 1
    )
    report("INLA speed-up over NUTS", found["nuts"] / found["inla"], 10, note=str(found))


def memory() -> None:
    """Fit 1,000 sites."""
    seconds, (_, peak) = timed(in_new_process, _fit, _survey(1000), "inla")
    report("GB for 1,000 sites", peak, most=2, note=f"{seconds:.0f} s")


if __name__ == "__main__":
    run(speed, repeated, memory)
