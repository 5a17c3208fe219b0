"""The papers' published figures, by arm and quantity. They are shown beside ours, never used."""

import math

type Figures = dict[tuple[str, str], dict[str, float]]

_COUNT_MODEL = ("beta[Intercept]", "beta[c]", "sigma2", "phi", "gamma")


def _mean_and_mse(arms: dict[str, list[tuple[float, float]]]) -> Figures:
    return {
        (arm, quantity): {"mean": mean, "rmse": math.sqrt(mse)}
        for arm, cells in arms.items()
        for quantity, (mean, mse) in zip(_COUNT_MODEL, cells, strict=False)
    }


def _means(quantities: tuple[str, ...], arms: dict[str, tuple[float, ...]]) -> Figures:
    return {
        (arm, q): {"mean": value}
        for arm, row in arms.items()
        for q, value in zip(quantities, row, strict=True)
    }


FCSN_2025: Figures = {
    (arm, quantity): dict(zip(("mean", "rmse", "coverage"), cell, strict=True))
    for quantity, cells in {
        "beta[Intercept]": [(0.882, 0.429, 0.95), (0.894, 0.486, 0.93)],
        "beta[c]": [(2.089, 0.504, 0.94), (2.117, 0.517, 0.91)],
        "sigma2": [(0.977, 0.370, 0.96), (1.311, 0.401, 0.90)],
        "phi": [(5.418, 1.712, 0.91), (5.312, 1.751, 0.86)],
        "lam": [(1.941, 0.970, 0.88), (1.563, 1.015, 0.82)],
    }.items()
    for arm, cell in zip(("hmc", "metropolis"), cells, strict=True)
}

CSN_2021B = _mean_and_mse(
    {
        "hmcemg, csn": [
            (-2.318, 0.691),
            (0.911, 0.459),
            (1.310, 0.261),
            (4.091, 3.164),
            (0.821, 0.058),
        ],
        "mcemg, csn": [
            (-2.223, 0.813),
            (1.301, 0.687),
            (1.538, 0.481),
            (4.150, 3.311),
            (0.722, 0.066),
        ],
        "hmcemg, gaussian": [(-2.121, 0.990), (1.468, 0.778), (1.566, 0.666), (4.831, 3.797)],
        "mcemg, gaussian": [(-2.102, 1.097), (1.511, 0.921), (1.867, 0.771), (5.238, 4.246)],
    }
) | _means(
    ("cv_mspe", "cv_mspe_latent", "cv_rrmspe", "cv_rrmspe_latent"),
    {
        "hmcemg, csn": (0.977, 0.201, 0.0020, 0.0199),
        "mcemg, csn": (1.099, 0.237, 0.0041, 0.0333),
        "hmcemg, gaussian": (1.396, 0.299, 0.0092, 0.0400),
        "mcemg, gaussian": (1.730, 0.310, 0.0119, 0.0473),
    },
)

STATIONARY_2023 = _mean_and_mse(
    {
        "skew": [(-1.944, 0.656), (1.079, 0.321), (1.201, 0.460), (6.203, 1.669), (0.831, 0.050)],
        "gaussian": [(-1.672, 0.860), (1.339, 0.431), (1.430, 0.100), (7.150, 2.150)],
    }
)

# The paper gives two values in each cell, and which ν each belongs to is not legible.
ML_2021A: Figures = {
    (f"{method}, nu {nu}", quantity): {
        "mean_a": a,
        "rmse_a": mse_a**0.5,
        "mean_b": b,
        "rmse_b": mse_b**0.5,
        "seconds": seconds,
    }
    for method, (seconds, *cells) in {
        "mcemg": (4500, (0.488, 0.103, 0.439, 0.112), (0.858, 0.156, 1.212, 0.172)),
        "aemg": (220, (0.492, 0.091, 0.513, 0.099), (0.870, 0.146, 0.977, 0.111)),
        "qpem": (270, (0.545, 0.119, 0.468, 0.131), (0.919, 0.145, 1.141, 0.164)),
        "apem": (115, (0.503, 0.082, 0.511, 0.098), (1.035, 0.108, 0.964, 0.121)),
    }.items()
    for quantity, (a, mse_a, b, mse_b) in zip(("sigma2", "phi"), cells, strict=True)
    for nu in ("1.5", "2.5")
}

INLA_2014 = _means(
    ("mean_squared_difference", "mean_absolute_difference"),
    {"inla, gaussian": (0.00246, 0.03918), "inla, laplace": (0.0000452, 0.00557)},
)
