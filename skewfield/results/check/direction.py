"""Whether the field differs by direction, and whether an estimated direction means anything."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from skewfield.covariance import covariance_for, from_pairs
from skewfield.results.check.approximation import central_sites
from skewfield.results.check.residuals import central_draw
from skewfield.results.record import FitRecord
from skewfield.space import Direction

_SITES = 400
_LEVEL = 0.002


def direction_findings(fit: FitRecord) -> Iterator[str]:
    """Suggest anisotropy where the data show it, and doubt an angle where they do not."""
    model = fit.model
    if model.parameters.is_free("angle"):
        lower, upper = fit.summary.loc["angle", ["lower", "upper"]]
        if upper - lower >= 120:
            yield (
                "The data show no clear direction, so do not interpret angle. The model is shrunk "
                "towards isotropy, and should predict about as well as it."
            )
    p, bearing = _score_test(fit)
    if p < _LEVEL:
        yield (
            f"The variogram differs by direction (p = {p:.1g}): correlation reaches furthest "
            f"about {bearing:.0f} degrees clockwise from north. Try anisotropic=True."
        )


def suggests_direction(fit: FitRecord) -> bool:
    """Say whether the data reject an isotropic fit."""
    return _score_test(fit)[0] < _LEVEL


def _score_test(fit: FitRecord) -> tuple[float, float]:
    """Return Rao's test of isotropy on the central sites, and the bearing that it points to."""
    model = fit.model
    is_testable = fit.plan.density and not (model.settings.anisotropic or model.has_counts)
    if not is_testable or len(model.settings.coords) != 2 or len(model.sites) < 50:
        return 1.0, 0.0
    chosen = central_sites(fit, _SITES)
    (values, w) = central_draw(fit)
    sites = model.sites.take(chosen)
    covariance = covariance_for(model.kernel, sites, Direction(sites))
    given = dict(
        zip((each.name for each in model.covariance.parameters), values.covariance, strict=True)
    )
    names = [each.name for each in covariance.parameters]
    slopes = []
    for angle in (0.0, 45.0, 90.0, 135.0):
        at = np.array([(given | {"angle": angle, "ratio": 1.0})[name] for name in names])
        pairs, by_each = covariance.pairs_with_slopes(sites, at)
        slopes.append(by_each[names.index("ratio")])
    spectrum, vectors = np.linalg.eigh(from_pairs(pairs))
    root = (vectors / np.sqrt(np.maximum(spectrum, 1e-12))) @ vectors.T
    z = root @ (w[chosen] - w[chosen].mean())
    z /= z.std() or 1
    moves = np.array([root @ from_pairs(slopes[k + 2] - slopes[k], 0.0) @ root for k in (0, 1)])
    diagonals = np.diagonal(moves, axis1=1, axis2=2)
    flat = moves.reshape(2, -1)
    score = moves @ z @ z - diagonals.sum(axis=1)
    # Outliers make a quadratic form vary more than a Gaussian field's would.
    variance = 2 * flat @ flat.T + max(np.mean(z**4) - 3, 0) * diagonals @ diagonals.T
    step = np.linalg.lstsq(variance, score)[0]
    return float(stats.chi2.sf(score @ step, 2)), float(
        np.degrees(np.arctan2(step[1], step[0])) / 2 % 180
    )
