"""Plots that set a fit against its data."""

import math

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from skewfield.errors import InputError
from skewfield.fields import IndependentField
from skewfield.report.cross_variograms import cross_variograms
from skewfield.report.style import COLOURS, distance_unit, figure, literal
from skewfield.results.check.residuals import whitened_residuals
from skewfield.results.fit import Fit, record_of
from skewfield.results.score.scores import Scores
from skewfield.results.several.fit import JointFit
from skewfield.results.thinning import evenly
from skewfield.results.variogram import Variogram, binned
from skewfield.results.variogram import variogram as estimate_variogram


def variogram(fit: Fit | JointFit, empirical: Variogram | None = None) -> Figure:
    """Plot the residuals' variogram under the fitted field's, with its 95% posterior band.

    The `csn` field has no closed form, so its band is of fields simulated at the sites.

    Parameters
    ----------
    fit : Fit
        The fitted model. A joint fit gives every pair's cross-variogram.
    empirical : Variogram, optional
        From `skewfield.variogram`; by default with its default bins.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> fit = sf.fit(model, "ml")
    >>> sf.plots.variogram(fit).axes[0].get_ylabel()
    'semivariance'
    """
    if isinstance(fit, JointFit):
        return cross_variograms(fit)
    model = record_of(fit).model
    draws = record_of(fit).draws
    if not model.has_field:
        raise InputError("This fit has no field. sf.variogram(model) shows whether it needs one.")
    if is_filled := empirical is None and bool(model.data.hidden.size):
        filled = draws.sigma[-1] * record_of(fit).standardised_field(-1)
        table = binned(model, filled, np.linspace(0, model.sites.extent / 3, 16))
    else:
        table = (empirical or estimate_variogram(fit.model)).table
    h = np.linspace(
        0, 1.05 * np.max(table["distance"].to_numpy(), initial=model.sites.spacing), 120
    )
    if isinstance(model.field, IndependentField):
        curves = [
            (t.sigma * model.field.innovation_moments(t.law)[1]) ** 2
            * (1 - model.covariance.at_distance(h, t.covariance))
            for t in draws[evenly(len(draws), 500)]
        ]
    else:
        rng = np.random.default_rng(0)
        edges = np.linspace(0, h[-1], 16)
        solver = model.solver()
        tables = [
            binned(
                model, t.sigma * model.field.draw(solver.at(t.covariance), t.law, 1, rng)[0], edges
            )
            for t in draws[np.arange(60) * len(draws) // 60]
        ]
        h = tables[0]["distance"]
        curves = [each["classical"] for each in tables]
    lower, middle, upper = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    canvas, (ax,) = figure()
    if (upper > lower).any():
        ax.fill_between(h, lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% band")
    ax.plot(
        h,
        middle,
        color=COLOURS[0],
        label="fitted field" if model.has_own_density else "main field",
    )
    ax.plot(
        table["distance"], table["classical"], "o", color="black", markersize=4, label="classical"
    )
    ax.plot(table["distance"], table["robust"], "^", color=COLOURS[1], markersize=4, label="robust")
    title = (
        "Empirical link, with its sampling noise"
        if model.response.has_latent_field
        else f"Residuals of {model.reader.response_name}"
        + ", with one draw of those hidden" * is_filled
    )
    ax.set(
        xlabel=literal(f"distance ({distance_unit(model)})"),
        ylabel="semivariance",
        title=literal(title),
    )
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return canvas


def directions(fit: Fit) -> Figure:
    """Plot the variogram in four directions, and the ellipse of the range.

    Parameters
    ----------
    fit : Fit
        Of a model with two coordinates. Unless it is anisotropic, the ellipse is a circle.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> len(sf.plots.directions(sf.fit(model, "ml")).axes)
    2
    """
    model = record_of(fit).model
    draws = record_of(fit).draws
    middle = model.parameters.values(np.median(draws.vector, axis=0))
    unit = distance_unit(model)
    canvas, (ax, plan) = figure(1, 2, (4.8, 4.0))
    sill = (middle.sigma * model.field.innovation_moments(middle.law)[1]) ** 2
    h = np.linspace(0, model.sites.extent / 3, 100)
    for bearing, colour in zip((0, 45, 90, 135), COLOURS, strict=False):
        table = estimate_variogram(fit.model, bins=10, direction=bearing).table
        ax.plot(
            table["distance"],
            table["classical"],
            "o",
            color=colour,
            markersize=4,
            label=f"{bearing}°",
        )
        ax.plot(
            h,
            sill * (1 - model.covariance.at_distance(h, middle.covariance, bearing)),
            color=colour,
        )
    ax.set(
        xlabel=literal(f"distance ({unit})"), ylabel="semivariance", xlim=(0, None), ylim=(0, None)
    )
    ax.legend(frameon=False, fontsize="small", title="from north", ncols=2)
    turn = np.linspace(0, 2 * math.pi, 120)
    at = model.parameters.position
    some = [*draws[evenly(len(draws), 60)]] if fit.plan.kind != "likelihood" else []
    for values in [*some, middle]:
        angle, ratio = (values.vector[at[k]] if k in at else 1.0 for k in ("angle", "ratio"))
        edge = model.covariance.range(values.covariance) * (
            np.cos(turn) + 1j * ratio * np.sin(turn)
        )
        edge = edge * np.exp(1j * math.radians(90 - angle))
        is_middle = values is middle
        plan.plot(
            edge.real,
            edge.imag,
            color=COLOURS[0],
            linewidth=2 if is_middle else 0.5,
            alpha=1 if is_middle else 0.2,
        )
    reach = 1.8 * model.covariance.range(middle.covariance)
    plan.set(aspect=1, xlim=(-reach, reach), ylim=(-reach, reach), title="The range by direction")
    plan.set(xlabel=literal(f"east ({unit})"), ylabel=literal(f"north ({unit})"))
    return canvas


def residuals(fit: Fit) -> Figure:
    """Plot the whitened residuals against their fitted law, as a density and by quantiles.

    Parameters
    ----------
    fit : Fit
        For counts, one draw of the latent field stands in for the residuals.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    Raises
    ------
    InputError
        For the `csn` field or a pairwise fit, which have no independent residuals.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> fit = sf.fit(model, "ml")
    >>> len(sf.plots.residuals(fit).axes)
    2
    """
    found = whitened_residuals(record_of(fit))
    z = found.z
    law = found.law
    line = np.linspace(min(z.min(), -3), max(z.max(), 3), 200)
    canvas, (density, quantiles) = figure(1, 2, (4.4, 3.6))
    density.hist(z, bins=min(max(8, round(2 * math.sqrt(len(z)))), 80), density=True, color="0.8")
    density.plot(line, np.exp(found.field.log_pdf(line, law)), color=COLOURS[0], label="fitted law")
    if law.size:
        normal = stats.norm.pdf(line, *found.field.innovation_moments(law))
        density.plot(line, normal, "--", color="0.3", label="normal")
    density.set(xlabel="whitened residual", ylabel="density")
    density.legend(frameon=False, fontsize="small")
    quantiles.axline((0, 0), slope=1, color=COLOURS[0])
    ranks = np.arange(len(z))
    ranks = ranks[(np.minimum(ranks, ranks[::-1]) < 500) | (ranks % (1 + len(z) // 2000) == 0)]
    quantiles.plot(found.quantiles((ranks + 0.5) / len(z)), np.sort(z)[ranks], ".", color="black")
    quantiles.set(xlabel="fitted quantile", ylabel="whitened residual")
    return canvas


def pit(scores: Fit | Scores) -> Figure:
    """Plot the probability integral transforms, which are uniform if predictions are calibrated.

    Parameters
    ----------
    scores : Fit or Scores
        A fit, to use its leave-one-out scores, or the result of `cross_validate`.

    Returns
    -------
    Figure
        For Matplotlib to show or save.

    References
    ----------
    Gneiting, Balabdaoui and Raftery (2007), Probabilistic forecasts, calibration and sharpness.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> fit = sf.fit(model, "ml")
    >>> sf.plots.pit(fit).axes[0].get_ylabel()
    'rows'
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
