"""FCSN regression against the same model in plain PyMC with `eigh`."""

import os
import tempfile
from functools import partial
from typing import Any

import numpy as np
from harness import in_new_process, medians, report, run, scattered, timed, unit_grid
from threadpoolctl import threadpool_limits

import skewfield as sf
from skewfield.models.spatial_model import specification_of

TRUTH = {"beta": [1, 2], "sigma": 1, "phi": 6, "lam": 2.5}
LENGTH = {"draws": 1000, "tune": 1000, "chains": 2}


def _meuse() -> Any:
    return sf.models.fcsn_regression("zinc ~ cadmium + lead", sf.datasets.load("meuse"))


def _repeat(function: Any, point: Any, count: int) -> None:
    for _ in range(count):
        function(point)


def gradient() -> None:
    """Time one gradient of `model.pymc`, and of the samplers' own density."""
    from baselines import eigh_regression

    from skewfield.inference.mcmc.driver import target_of
    from skewfield.inference.plans import for_sampler

    on_grid = sf.models.fcsn_regression("z ~ c", sf.simulate("z ~ c", TRUTH, unit_grid(20), seed=1))
    for name, model, least in (("meuse", _meuse(), 150), ("20 x 20 grid", on_grid, 800)):
        source = specification_of(model)
        target = target_of(source.planned(for_sampler(source)))
        beta, rest = np.split(target.unpack(np.zeros(target.size))[0], [len(model.terms)])
        point = np.concatenate([beta, np.log(rest[:2]), rest[3:4]])
        plain, ours = (
            built.logp_dlogp_function(ravel_inputs=True)._pytensor_function  # noqa: SLF001
            for built in (eigh_regression(model), model.pymc)
        )
        np.testing.assert_allclose(plain(point)[0], ours(point)[0], atol=1e-5)
        calls = {
            "eigh": partial(_repeat, plain, point, 10),
            "model.pymc": partial(_repeat, ours, point, 5000),
            "sf.fit": partial(_repeat, target, np.zeros(target.size), 5000),
        }
        with threadpool_limits(1):  # As in a chain, which has one core.
            seconds = medians(calls, 15)
        for path in ("model.pymc", "sf.fit"):
            note = f"{seconds[path] * 200:.1f} us against {seconds['eigh'] * 100:.1f} ms"
            report(
                f"gradient speed-up, {name}, {path}",
                500 * seconds["eigh"] / seconds[path],
                least,
                note=note,
            )


def _cold_fit(is_ours: bool, cache: str) -> float:
    os.environ.update(NUMBA_CACHE_DIR=cache, PYTENSOR_FLAGS=f"base_compiledir={cache}")
    import nutpie  # noqa: F401  (imports are timed on neither side)
    import pymc as pm
    from baselines import eigh_regression

    model, fit = _meuse(), sf.fit
    if is_ours:
        return timed(fit, model, seed=1, progress=False, **LENGTH)[0]
    with threadpool_limits(1), eigh_regression(model):
        return timed(pm.sample, random_seed=1, progressbar=False, **LENGTH)[0]


def whole_fit() -> None:
    """Time NUTS on meuse from empty caches, so that all compiling counts."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        cold, warm = (in_new_process(_cold_fit, True, ours)[0] for _ in range(2))
        plain = in_new_process(_cold_fit, False, theirs)[0]
    note = f"{cold:.1f} s cold and {warm:.1f} s warm, against {plain:.0f} s"
    report("whole fit speed-up, compiling included", plain / cold, 8, note=note)


def recompiling() -> None:
    """Count what Numba compiles for a second data set."""
    from numba.core import event

    for seed in (1, 2):
        data = sf.simulate("z ~ c", TRUTH, scattered(50, seed), seed=seed)
        with event.install_recorder("numba:compile") as compiled:
            sf.fit(sf.SpatialModel("z ~ c", data), seed=1, draws=50, tune=50, progress=False)
    report("compilations for a second data set", len(compiled.buffer), most=0)


def _large_fit(data: Any) -> str:
    fit = sf.fit(sf.SpatialModel("z ~ c", data), seed=1, progress=False)
    return f"{fit.info['seconds']:.0f} s, converged: {fit.converged}"


def memory() -> None:
    """Fit 2,000 sites with the defaults."""
    data = sf.simulate("z ~ c", TRUTH | {"nugget": 0.1}, scattered(2000), seed=1)
    note, peak = in_new_process(_large_fit, data)
    report("GB for 2,000 sites", peak, most=2, note=note)


if __name__ == "__main__":
    run(gradient, whole_fit, recompiling, memory)
