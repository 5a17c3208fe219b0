"""The draws of any PyMC model, with as much of `Fit` as needs no model of ours."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.models.plan import Plan
from skewfield.numerics.jit import Array
from skewfield.results.check.checks import Checks
from skewfield.results.diagnostics import chain_failures, summarise
from skewfield.results.fitted import FittedModel, whole_record_of


class PyMCFit:
    """One sampler's run on a ``pymc.Model``.

    Attributes
    ----------
    idata : DataTree
        What the sampler returned.
    method : str
        Which sampler.
    info : dict
        Its settings, and the ``seconds`` that it took once compiled.
    evaluations : float
        How many densities lie behind its draws, where its statistics have no ``n_steps``.
    chains : dict of str to ndarray
        Each parameter's (chain, draw) values, labelled as ArviZ does.
    """

    def __init__(
        self,
        idata: xr.DataTree,
        info: dict[str, Any],
        names: Sequence[str] | None = None,
        evaluations: float = np.nan,
    ) -> None:
        self.idata = idata
        self.evaluations = evaluations
        self.method = info["method"]
        self.info = info | {"kind": "mcmc"}
        self.plan = Plan("mcmc")
        posterior = idata["posterior"].to_dataset()
        self.chains: dict[str, Array] = {}
        for name in names or [str(k) for k in posterior if not str(k).endswith("__")]:
            draws = posterior[name].transpose(..., "chain", "draw")
            cells = product(*(map(str, draws[dim].values) for dim in draws.dims[:-2]))
            labels = (f"{name}[{', '.join(cell)}]" if cell else name for cell in cells)
            values = draws.to_numpy().astype(float).reshape(-1, *draws.shape[-2:])
            self.chains |= zip(labels, values, strict=True)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(np.stack(list(self.chains.values()), axis=-1), self.chains)

    @property
    def divergences(self) -> int:
        """The number of divergent draws."""
        stats: Any = self.idata.children.get("sample_stats", {})
        return int(stats["diverging"].sum()) if "diverging" in stats else 0

    @property
    def converged(self) -> bool:
        """Whether `check` finds no reason to doubt the computation."""
        return self.check().ok

    def summary(self) -> pd.DataFrame:
        """Return the table that `Fit.summary` describes."""
        return self._summary.copy()

    def check(self) -> Checks:
        """Say what is wrong with the chains, if anything."""
        shape = next(iter(self.chains.values())).shape
        return Checks(tuple(chain_failures(self._summary, shape, self.divergences, self.info)), ())

    def __repr__(self) -> str:
        table = self._summary.to_string(float_format="{:.4g}".format)
        return f"PyMC model sampled by {self.method}\n{table}\n{self.check()}"


def chains_of(fit: FittedModel | PyMCFit) -> dict[str, Array]:
    """Return each estimated parameter's (chain, draw) values, from any kind of fit."""
    return fit.chains if isinstance(fit, PyMCFit) else whole_record_of(fit).chains
