"""The law of the field w in x = μ + σw: its density, draws, moments and one-site conditionals."""

from copy import deepcopy

from skewfield.errors import choose
from skewfield.fields.base import (
    MEAN,
    SITE_PRECISION,
    VARIANCE_FACTOR,
    Field,
    GaussianMatch,
    IndependentField,
)
from skewfield.fields.csn import ClosedSkewNormalField
from skewfield.fields.gaussian import GaussianField
from skewfield.fields.nig import NormalInverseGaussianField
from skewfield.fields.skew_normal import FlexibleField, StationaryField

FIELDS: dict[str, Field] = {
    field.name: field
    for field in (
        GaussianField(),
        FlexibleField(),
        StationaryField(),
        ClosedSkewNormalField(),
        NormalInverseGaussianField(),
    )
}


def as_field(field: str | Field) -> Field:
    """Return the field that a user named, or a copy of their own that no later edit reaches."""
    if not isinstance(field, Field):
        return choose(FIELDS, field, "field")
    return field if type(field).__module__.startswith("skewfield.") else deepcopy(field)
