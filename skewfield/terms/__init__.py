"""What a formula adds to the trend and the main field. Each kind of term is one file.

A `ModelTerm` owns its parameters, reads its own columns, and builds its own part of the latent
system, the PyMC model, a simulation and the report. Most are `Effects`: a vector with a loading on
the rows and a precision. A new kind is listed in `KINDS`.
"""

from collections.abc import Callable
from typing import Any

from skewfield.formula.syntax import FieldSyntax, GroupSyntax
from skewfield.terms.base import ModelTerm, Placement, Training
from skewfield.terms.collection import Terms
from skewfield.terms.effects import Effects
from skewfield.terms.further_field import FurtherField
from skewfield.terms.group import Group
from skewfield.terms.own import OwnEffects, Term

KINDS: dict[type, Callable[[Any, Training], ModelTerm]] = {
    GroupSyntax: Group,
    FieldSyntax: FurtherField,
}
"""The term that each piece of a formula's syntax stands for."""
