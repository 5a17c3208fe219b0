"""What each surrogate saves a whole job. One that saves less than a third is not worth its code."""

from typing import Any

from harness import report, run, scattered, timed

import skewfield as sf
from skewfield.inference.methods import run_method
from skewfield.models.joint_model import model_of

LEAST = 1.5
SHORT = {"draws": 250, "tune": 300, "chains": 2}


def _gain(label: str, model: Any, method: str, without: dict[str, Any], **options: Any) -> None:
    """Fit a model by its own plan, and by the plan with some choices replaced."""
    seconds = [
        timed(run_method, model_of(model), method, 1, False, options, forced)[0]
        for forced in ({}, {}, without)  # The first loads the compiled code.
    ]
    note = f"{seconds[1]:.1f} s against {seconds[2]:.1f} s"
    report(label, seconds[2] / seconds[1], LEAST, note=note)


def _skew_model(count: int) -> sf.SpatialModel:
    truth = {"beta": 0, "sigma": 1, "phi": 2, "nugget": 0.2, "lam": 3}
    data = sf.simulate("z ~ 1", truth, scattered(count), neighbours=20, seed=1)
    return sf.SpatialModel("z ~ 1", data, neighbours=20)


def tables() -> None:
    """Sample meuse with a table over every range, and with one about the mode."""
    meuse = sf.datasets.load("meuse")
    direct = {"table": "none"}
    _gain("the whole table", sf.SpatialModel("log(zinc) ~ dist", meuse), "nuts", direct, **SHORT)
    directed = sf.SpatialModel("log(zinc) ~ dist", meuse, anisotropic=True)
    _gain("a local table", directed, "nuts", direct, **SHORT)


def many_sites() -> None:
    """Fit a skew field at 10,000 sites."""
    model = _skew_model(10_000)
    _gain("a local table under ml", model, "ml", {"table": "none"})
    _gain("the emulator", model, "nuts", {"is_emulated": False})


def stand_ins() -> None:
    """Map that field at 2,000 cells from stand-ins, and from the usual draws."""
    fit = sf.fit(_skew_model(10_000), seed=1, progress=False, **SHORT)
    cells = scattered(10_000, seed=1)[:2000]
    fit.predict(cells[:20], progress=False)
    ours, theirs = (timed(fit.predict, cells, draws=k, progress=False)[0] for k in (None, 64))
    report("stand-ins", theirs / ours, LEAST, note=f"{ours:.1f} s against {theirs:.1f} s")


if __name__ == "__main__":
    run(tables, many_sites, stand_ins)
