"""Plots that set a fit against its data."""

import math

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from skewfield.errors import InputError
from skewfield.models.parameters import NUGGET, PHI, SIGMA, SKEW
from skewfield.numerics.fields import symmetric_root
from skewfield.numerics.jit import Array
from skewfield.report.style import COLOURS, distance_unit, figure, literal
from skewfield.results.draws import evenly
from skewfield.results.fit import Fit
from skewfield.results.predictor import field_values
from skewfield.results.scores import Scores
from skewfield.results.variogram import Variogram, binned
from skewfield.results.variogram import variogram as estimate_variogram


def variogram(fit: Fit, empirical: Variogram | None = None) -> Figure:
    """Plot the residuals' variogram under the fitted field's, with its 95% posterior band.

    The `csn` field has no closed form, so its band is of fields simulated at the sites.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    empirical : Variogram, optional
        From `skewfield.variogram`; by default with its default bins.
    """
    model, empirical = fit.model, empirical or estimate_variogram(fit.model)
    table, theta = empirical.table, fit._flat_draws()[0]
    h = np.linspace(
        0, 1.05 * np.max(table["distance"].to_numpy(), initial=model._observed.sites.spacing), 120
    )
    if model._field.has_normaliser:
        rng, edges = np.random.default_rng(0), np.linspace(0, h[-1], 16)
        tables = [
            binned(
                model,
                t[SIGMA] * model._field.draw(model._correlation(t), t[SKEW], 1, rng)[0],
                edges,
            )
            for t in theta[np.arange(60) * len(theta) // 60]
        ]
        h, curves = tables[0]["distance"], [each["classical"] for each in tables]
    else:
        curves = [
            (t[SIGMA] * model._field.whitened_moments(t[SKEW])[1]) ** 2
            * (1 - (1 - t[NUGGET]) * model.kernel(h, t[PHI]))
            for t in theta[evenly(len(theta), 500)]
        ]
    lower, middle, upper = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    canvas, (ax,) = figure()
    if (upper > lower).any():
        ax.fill_between(h, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% band")
    ax.plot(h, middle, color=COLOURS[0], label="fitted field")
    ax.plot(
        table["distance"], table["classical"], "o", color="black", markersize=4, label="classical"
    )
    ax.plot(table["distance"], table["robust"], "^", color=COLOURS[1], markersize=4, label="robust")
    title = (
        "Empirical link, with its sampling noise"
        if model._family.is_count
        else f"Residuals of {model._reader.response_name}"
    )
    ax.set(
        xlabel=literal(f"distance ({distance_unit(model)})"),
        ylabel="semivariance",
        title=literal(title),
    )
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return canvas


def has_residuals(fit: Fit) -> bool:
    """Say whether a fit's whitened field is known and independent from site to site."""
    return not (fit.model._field.has_normaliser or "neighbours" in fit.info)


def whitened_residuals(fit: Fit) -> tuple[Array, float]:
    """Return C^(-1/2) w and the skewness: at the median parameters, or for counts at one draw."""
    if not has_residuals(fit):
        raise InputError(
            "A csn field or a pairwise fit has no independent residuals. Plot its PIT."
        )
    thetas, latent = fit._flat_draws()
    theta = np.median(thetas, axis=0) if latent is None else thetas[-1]
    w = field_values(fit.model, theta, None if latent is None else latent[-1])
    return np.linalg.solve(symmetric_root(fit.model._correlation(theta)), w), theta[SKEW]


def residuals(fit: Fit) -> Figure:
    """Plot the whitened residuals against the fitted skew-normal, as a density and by quantiles.

    Parameters
    ----------
    fit : Fit
        For counts, one draw of the latent field stands in for the residuals.
    """
    z, skew = whitened_residuals(fit)
    shape, gain, shift = fit.model._field.form(skew)
    law, line = (
        stats.skewnorm(shape, -shift / gain, 1 / gain),
        np.linspace(min(z.min(), -3), max(z.max(), 3), 200),
    )
    canvas, (density, quantiles) = figure(1, 2, (4.4, 3.6))
    density.hist(z, bins=max(8, round(2 * math.sqrt(len(z)))), density=True, color="0.8")
    density.plot(
        line,
        law.pdf(line),
        color=COLOURS[0],
        label="fitted skew-normal" if shape else "fitted normal",
    )
    if shape:
        density.plot(
            line, stats.norm.pdf(line, law.mean(), law.std()), "--", color="0.3", label="normal"
        )
    density.set(xlabel="whitened residual", ylabel="density")
    density.legend(frameon=False, fontsize="small")
    quantiles.axline((0, 0), slope=1, color=COLOURS[0])
    quantiles.plot(law.ppf((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), ".", color="black")
    quantiles.set(xlabel="fitted quantile", ylabel="whitened residual")
    return canvas


def pit(scores: Fit | Scores) -> Figure:
    """Plot the probability integral transforms, which are uniform if predictions are calibrated.

    Parameters
    ----------
    scores : Fit or Scores
        A fit, to use its leave-one-out scores, or the result of `cross_validate`.
    """
    values = (scores.loo() if isinstance(scores, Fit) else scores).pointwise["pit"]
    canvas, (ax,) = figure()
    ax.hist(values.clip(0, 1), np.linspace(0, 1, 11), color=COLOURS[0], edgecolor="white")
    band = stats.binom.interval(0.95, len(values), 0.1)
    ax.axhspan(*band, color="0.5", alpha=0.2, linewidth=0, label="95% of bars, if calibrated")
    ax.axhline(len(values) / 10, color="0.3", linestyle="--")
    ax.set(
        xlabel="predictive probability below the held-out value (PIT)", ylabel="rows", xlim=(0, 1)
    )
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.legend(frameon=False, fontsize="small", loc="upper center")
    return canvas
