"""From the field to the data: the likelihood, simulation, and the scale of predictions."""

from skewfield.responses.base import Response
from skewfield.responses.box_cox import BoxCox
from skewfield.responses.continuous import Continuous
from skewfield.responses.counts import CountFamily
from skewfield.responses.families import Binomial, NegativeBinomial, Poisson
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows

TRANSFORMS = {"boxcox": BoxCox}
FAMILIES: dict[str, Response] = {
    family.name: family for family in (Continuous(), Poisson(), Binomial(), NegativeBinomial())
}
