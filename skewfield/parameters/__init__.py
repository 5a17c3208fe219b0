"""How a part declares its parameters, their priors, and how a model gathers them."""

from skewfield.parameters.declaration import Parameter, Scales, default_prior
from skewfield.parameters.layout import (
    Parameters,
    Values,
    beta_labels,
    blocks_of,
    by_label,
    declared_by,
)
from skewfield.parameters.priors import Prior, density_of, prior_from_json, prior_to_json
from skewfield.parameters.smooth import (
    Ellipse,
    SmoothMap,
    around_their_centre,
    from_plane,
    to_plane,
)
