"""From the field to the data: the likelihood, simulation, and the scale of predictions."""

from skewfield.responses.base import Response
from skewfield.responses.continuous import Continuous
from skewfield.responses.counts import CountFamily
from skewfield.responses.families import Binomial, NegativeBinomial, Poisson

__all__ = ["FAMILIES", "CountFamily", "Response"]

FAMILIES: dict[str, Response] = {
    family.name: family for family in (Continuous(), Poisson(), Binomial(), NegativeBinomial())
}
