"""Traces and marginal densities, for one fit or several side by side."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from skewfield.errors import InputError
from skewfield.numerics.jit import Array
from skewfield.report.style import COLOURS, figure, literal
from skewfield.results.fitted import FittedModel, whole_record_of
from skewfield.results.pymc_fit import PyMCFit, chains_of

_MOST_PARAMETERS = 16


type Fits = FittedModel | PyMCFit | Mapping[str, FittedModel | PyMCFit]


def _named(fits: Fits) -> Mapping[str, FittedModel | PyMCFit]:
    return fits if isinstance(fits, Mapping) else {fits.method: fits}


def _usable(fits: Fits, *kinds: str) -> tuple[dict[str, dict[str, Array]], list[str]]:
    """Return the chains of these kinds of fit, and the labels to show: the last, if too many."""
    usable = {k: chains_of(fit) for k, fit in _named(fits).items() if fit.plan.kind in kinds}
    labels = list(dict.fromkeys(label for chains in usable.values() for label in chains))
    if not labels:
        raise InputError("This plot needs a sampler's draws of at least one parameter.")
    return usable, labels[-_MOST_PARAMETERS:]


def traces(fits: Fits) -> Figure:
    """Plot each chain, with a row for each parameter and a column for each sampler.

    Parameters
    ----------
    fits : Fit or dict of str to Fit
        Fits that are not from samplers are left out.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Raises
    ------
    InputError
        If no fit is from a sampler.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.models.fcsn_regression("zinc ~ 1", meuse[::3], priors={"lam": 2, "phi": 99})
    >>> fit = sf.fit(model, "hmc", seed=1)
    >>> len(sf.plots.traces(fit).axes)
    2
    """
    shown, labels = _usable(fits, "mcmc")
    canvas, axes = figure(len(labels), len(shown), (4.0 if len(shown) > 1 else 8.0, 1.3))
    for label, row in zip(labels, axes.reshape(len(labels), -1), strict=True):
        row[0].set_ylabel(literal(label), fontsize="small")
        for ax, (name, chains) in zip(row, shown.items(), strict=True):
            ax.set_prop_cycle(color=COLOURS)
            if (draws := chains.get(label)) is not None:
                ax.plot(draws.T, linewidth=0.4, alpha=0.7, rasterized=True)
            if ax is not row[0]:
                ax.sharey(row[0])
            ax.set(
                title=literal(name) if label == labels[0] else "",
                xlabel="draw" if label == labels[-1] else "",
            )
    return canvas


def densities(fits: Fits) -> Figure:
    """Overlay each method's marginal posteriors. INLA's are its own curves, not its draws.

    Parameters
    ----------
    fits : Fit or dict of str to Fit
        Likelihood fits are left out.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Raises
    ------
    InputError
        If no fit has a posterior.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.models.fcsn_regression("zinc ~ 1", meuse[::3], priors={"lam": 2, "phi": 99})
    >>> fit = sf.fit(model, "hmc", seed=1)
    >>> len(sf.plots.densities(fit).axes)
    2
    """
    shown, labels = _usable(fits, "mcmc", "approximate")
    columns = min(len(labels), 3 if len(labels) < 7 else 4)
    canvas, axes = figure(math.ceil(len(labels) / columns), columns, (3.3, 2.4))
    lines = {}
    for ax, label in zip(axes, labels, strict=False):
        found = {
            name: draws.ravel()
            for name, chains in shown.items()
            if (draws := chains.get(label)) is not None
        }
        low, high = np.quantile(np.concatenate(list(found.values())), [0.001, 0.99])
        line = np.linspace(low, high, 200)
        for name, draws in found.items():
            fit = _named(fits)[name]
            curves = isinstance(fit, FittedModel) and whole_record_of(fit).groups.get("marginals")
            if curves and label in curves["parameter"]:
                curve = curves.sel(parameter=label)
                height = np.interp(line, curve["value"], curve["density"], left=0, right=0)
            else:
                near = draws[(draws >= line[0]) & (draws <= 2 * line[-1] - line[0])]
                height = (
                    gaussian_kde(near, 0.15)(line) * len(near) / len(draws)
                    if near.size and np.ptp(near)
                    else 0 * line
                )
            (lines[name],) = ax.plot(
                line, height, color=COLOURS[list(shown).index(name) % len(COLOURS)]
            )
        ax.set(xlabel=literal(label), yticks=[], ylim=(0, None))
    for ax in axes[len(labels) :]:
        ax.set_visible(False)
    canvas.legend(
        lines.values(),
        map(literal, lines),
        loc="outside upper center",
        ncols=len(lines),
        frameon=False,
    )
    return canvas
