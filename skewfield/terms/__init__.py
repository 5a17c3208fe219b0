"""What a formula adds to the trend and the main field. Each kind of term is one file.

A `ModelTerm` owns its parameters, reads its own columns, and builds its own part of the latent
system, the PyMC model, a simulation and the report. Most are `Effects`: a vector with a loading on
the rows and a precision. A new kind is listed in `KINDS`.
"""

from collections.abc import Callable
from typing import Any

from skewfield.terms.areal import Areal
from skewfield.terms.autoregression import Autoregression
from skewfield.terms.base import ModelTerm, Placement, Training
from skewfield.terms.collection import Terms
from skewfield.terms.correlated_slope import CorrelatedSlope
from skewfield.terms.effects import Effects
from skewfield.terms.further_field import FurtherField
from skewfield.terms.group import Group
from skewfield.terms.own import OwnEffects, Term
from skewfield.terms.smooth import Smooth
from skewfield.terms.walk import RandomWalk

KINDS: dict[str, Callable[[Any, Training], ModelTerm]] = {
    "group": Group,
    "correlated": CorrelatedSlope,
    "field": FurtherField,
    "s": Smooth,
    "rw": RandomWalk,
    "ar1": Autoregression,
    "areal": Areal,
}
"""The term that each kind of a formula's syntax stands for."""
