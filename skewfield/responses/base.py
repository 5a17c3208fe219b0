"""What every response does."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skewfield.fields.site_laws import SiteLaws
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Values
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows
from skewfield.responses.zeros import Zeros


class Pointwise(NamedTuple):
    """How a draw predicts each row whose response is known. Replicates have a further axis."""

    log_density: Array
    mean: Array
    original_mean: Array
    below: Array
    """P(Y < y)."""
    up_to: Array
    """P(Y ≤ y)."""
    replicates: Array


class Scoring(NamedTuple):
    """Rows to be scored, and how finely."""

    y: Array
    sizes: Array
    grid_points: int
    replicates: int
    original: Quantity | None
    """The response before the formula transformed it."""
    sides: Array | None = None
    """-1 or 1 where `y` is only a limit."""
    zeros: Zeros | None = None
    zero_design: Array | None = None

    def levels(self, rng: np.random.Generator) -> Array:
        """Return stratified probabilities, one for each row and replicate."""
        phase = rng.uniform(1e-12, 1, (1, len(self.y), 1))
        return (np.arange(self.replicates) + phase) / self.replicates


class Response:
    """How an observation arises from the linear predictor η.

    Methods take its own parameters as the array `own`.

    Attributes
    ----------
    name, kind : str
        What users call it, and what messages call its data.
    has_latent_field : bool
        Whether the field is hidden behind noise, with one value for all the rows at a site.
    size_name : str or None
        The argument that names each row's size: "exposure" or "trials".
    """

    name: str
    kind: str
    has_latent_field: bool
    parameters: tuple[Parameter, ...] = ()
    size_name: str | None = None
    is_whole = False
    has_mass_at_zero = False
    """Whether the response is a whole number, and if not, whether zero has a probability."""
    is_hurdle = False
    is_inflated = False
    """Whether its zeros have a model of their own; or some are extra, by the `zero_design`."""
    is_log_concave = True
    """Whether the log likelihood is concave in η, so that every row's weight is positive."""
    is_estimated_transform = False
    """Whether η is a transform, with parameters, of the response over its size."""
    tolerated_divergences = 0.0
    """The share of a sampler's draws that may diverge."""
    default_draws: ClassVar[int]
    """How many draws a prediction mixes."""

    @property
    def traits(self) -> frozenset[str]:
        """What a method may need of it."""
        return frozenset({self.kind})

    @property
    def usual_target(self) -> str:
        """What a map shows, unless something else is asked for."""
        return "rate" if self.has_latent_field else "response"

    @property
    def targets(self) -> dict[str, str]:
        """What can be predicted, by each of its names."""
        return {"response": "response", "field": "field"}

    def describe(self, column: str) -> str:
        """Name the thing that is a trend plus a field."""
        return column

    def learn(self, rows: Rows) -> None:
        """Take what the response needs from the training rows, once."""

    def starting_values(self, rows: Rows) -> Array:
        """Return where its own parameters start."""
        return np.array([each.start for each in self.parameters])

    def check_sizes(self, sizes: Array, labels: Any) -> None:
        """Refuse sizes that the family cannot have, naming their rows."""

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        """Refuse responses that the family cannot produce, naming their rows."""

    def check_informative(self, rows: Rows, column: str) -> None:
        """Refuse a response that has nothing to say about the field."""

    def boundaries(self, values: Values) -> dict[str, str]:
        """Return what each parameter tends to, if it has run to the edge of its range."""
        return {}

    def scales(self, rows: Rows) -> tuple[float, float, float]:
        """Return the `centre`, `effect` and `field` of `Scales`."""
        raise NotImplementedError

    def empirical_predictor(self, rows: Rows) -> Array:
        """Return a rough η for each row, from that row alone."""
        raise NotImplementedError

    def fit_without_field(self, rows: Rows, values: Values, free: Array) -> Array:
        """Fit the `free` coefficients and σ in place, roughly; return a rough field."""
        raise NotImplementedError

    def field_at_sites(self, rows: Rows, values: Values, latent: Array | None) -> Array:
        """Return σw under one draw."""
        raise NotImplementedError

    def draw(self, eta: Array, sizes: Array, own: Array, rng: np.random.Generator) -> Array:
        """Draw a response for each row."""
        raise NotImplementedError

    def quantity(self, target: str, sizes: Array, draws: Array) -> Quantity:
        """Return one of the `targets`, at rows of these sizes and under these rows of `own`."""
        return Quantity()

    def score(
        self, laws: SiteLaws, rows: Scoring, own: Array, rng: np.random.Generator
    ) -> Pointwise:
        """Score rows, given laws of their η that allow for everything else that is known."""
        raise NotImplementedError

    def left_out_scorer(self, data: Rows, rows: Scoring) -> Callable[..., Pointwise]:
        """Return a function that scores each fitted row given the rest.

        It takes the laws of each site's w given the other sites, w itself, the values and `rng`.
        """
        return lambda laws, w, values, rng: self.score(
            laws.affine(data.trend @ values.beta, values.sigma), rows, values.response, rng
        )
