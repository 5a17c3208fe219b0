"""From the field to the data: the likelihood, simulation, and the scale of predictions."""

from skewfield.responses.amounts import Gamma, Tweedie
from skewfield.responses.base import Response
from skewfield.responses.box_cox import BoxCox
from skewfield.responses.continuous import Continuous
from skewfield.responses.counts import CountFamily
from skewfield.responses.families import Binomial, NegativeBinomial, Poisson
from skewfield.responses.hurdles import (
    HurdleGamma,
    HurdleLogNormal,
    HurdleNegativeBinomial,
    HurdlePoisson,
)
from skewfield.responses.latent_family import LatentFamily
from skewfield.responses.links import LINKS
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows
from skewfield.responses.shares import Beta
from skewfield.responses.transformed import Transformed
from skewfield.responses.two_power import TwoPower
from skewfield.responses.zero_inflated import ZeroInflated

TRANSFORMS: dict[str, type[Transformed]] = {each.option: each for each in (BoxCox, TwoPower)}
FAMILIES: dict[str, Response] = {
    family.name: family
    for family in (
        *(Continuous(), Poisson(), Binomial(), NegativeBinomial(), Gamma(), Tweedie(), Beta()),
        *(HurdleGamma(), HurdleLogNormal(), HurdlePoisson(), HurdleNegativeBinomial()),
        *(ZeroInflated(Poisson()), ZeroInflated(NegativeBinomial())),
    )
}
