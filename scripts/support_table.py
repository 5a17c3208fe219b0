"""Print the manual's table of what works with what, by asking the code."""

import warnings
from typing import Any

import numpy as np

import skewfield as sf
from skewfield.fields import FIELDS
from skewfield.inference.methods import METHODS
from skewfield.models.spatial_model import specification_of

OPTIONS: dict[str, dict[str, Any]] = {
    "A plain model": {},
    "`transform`": {"transform": "boxcox"},
    "`censored`, `zeros`": {"zeros": True},
    "`anisotropic`": {"anisotropic": True},
    "`Matern()`": {"kernel": sf.Matern()},
    "`time`": {"time": "t"},
    "`(1\\|g)`, nested groups, slopes": {"formula": "z ~ (1|t)"},
    "`s`, `rw`, `ar1`, `areal`": {"formula": "z ~ rw(t)"},
    "`lattice`": {"lattice": 4},
    "`offset`": {"formula": "z ~ offset(x)"},
    "`field(...)`": {"formula": "z ~ field(1)"},
    "`errors`": {"errors": "z"},
    "`neighbours`": {"neighbours": 5},
}


def methods_for(**options: Any) -> list[str]:
    """Return the methods that can fit a small model with these options."""
    k = np.arange(12)
    rows = {"x": np.sin(k), "y": np.cos(2 * k), "t": k % 3, "z": k + 1 - options.get("zeros", 0)}
    try:
        with warnings.catch_warnings(action="ignore"):
            model = specification_of(
                sf.SpatialModel(**{"formula": "z ~ 1", "data": rows} | options)
            )
    except sf.InputError:
        return []
    return [name for name, method in METHODS.items() if method.supports(model)]


def cell(family: str, options: dict[str, Any]) -> str:
    """List the methods, grouped by the fields that they take."""
    able = {field: methods_for(family=family, field=field, **options) for field in FIELDS}
    groups: dict[tuple[str, ...], list[str]] = {}
    for method in METHODS:
        if fields := tuple(field for field in FIELDS if method in able[field]):
            groups.setdefault(fields, []).append(f"`{method}`")
    parts = []
    for fields, methods in groups.items():
        others = [field for field in FIELDS if field not in fields]
        which = (
            ", ".join(fields) if len(others) > 1 else f"all but {others[0]}" if others else "all"
        )
        parts.append(f"**{which}**: {' '.join(methods)}")
    return "; ".join(parts) or "no"


def table() -> str:
    """Return the table in Markdown."""
    rows = [
        f"| {name} | {cell('gaussian', each)} | {cell('poisson', each)} |"
        for name, each in OPTIONS.items()
    ]
    return "\n".join(["| With | A continuous response | Counts |", "| --- | --- | --- |", *rows])


if __name__ == "__main__":
    print(table())
