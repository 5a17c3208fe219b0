"""How a fit is computed. Every choice of algorithm is made once, and is printed and saved."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

type Kind = Literal["mcmc", "approximate", "likelihood", "fixed"]
type Density = Literal["dense", "vecchia", "latent vecchia"]
type Factorisations = Literal["dense", "whitened", "sparse", "iterative", "measured"]
type Integrated = Literal["fields", "effects", "coefficients"]

_KINDS = {
    "mcmc": "The posterior is sampled.",
    "approximate": "The posterior is approximated over a set of the hyperparameters' values.",
    "likelihood": "The parameters are point estimates.",
    "fixed": "Every parameter is fixed.",
}
_FACTORISATIONS = {
    "dense": "a dense factor",
    "whitened": "a dense factor of the whitened values",
    "sparse": "a sparse factor",
    "iterative": "iteration, whose determinant is estimated",
    "measured": "eliminating the measured rows",
}
_APPROXIMATIONS = {"laplace": "Laplace's approximation", "ep": "expectation propagation"}
_INTEGRATED = {
    "fields": "any field",
    "effects": "any field and effects",
    "coefficients": "any field, effects and coefficients with Normal priors",
}


class Neighbourhood(NamedTuple):
    """How many sites a pairwise fit predicts from, and the field's moments under its pair law."""

    count: int  # type: ignore[assignment]
    field_mean: float
    field_sd: float


@dataclass(frozen=True, repr=False)
class Plan:
    """The choices behind a fit. Printing it says them in words.

    Attributes
    ----------
    kind : str
        "mcmc" draws form chains. "approximate" draws are independent, from an approximation to
        the posterior. The draws of a "likelihood" or "fixed" fit all hold one parameter vector.
    neighbours : int or None
        The number in Vecchia's approximation, or None for an exact fit.
    is_guided : bool
        Whether an exact fit's search, intervals and checks use that approximation.
    density : str or None
        How the one field's own density is computed. None if the model has no such density, so
        that only the latent system can serve it.
    table : {"whole", "local", "none"}
        Whether that density is read from a table over every covariance, or one near the mode.
    table_digits : int
        The accuracy of a whole table of a continuous response. A maximum needs more than draws do.
    is_emulated : bool
        Whether a sampler may read a polynomial in place of a local table.
    factorisation : str or None
        That of the latent system, if the fit or its predictions use one.
    approximation : {"laplace", "ep"}
        What stands in for rows that are not Gaussian. It changes nothing if there are none.
    is_small : bool
        Whether that system is cheap enough to be taken to many digits, and at many points.
    is_corrected : bool
        Whether `inla` tries Laplace's approximation with corrected marginals, before EP.
    exploration : {"thorough", "either", "axial"}
        How `inla` covers the hyperparameters: with many points, with few along their axes, or
        with many only if the few prove too rough.
    latent_points : int
        At about how many of their values it works out the latent values' law.
    posterior : {"draws", "system", "plug-in", "pairwise", "lattice"}
        What gives the law of the latent values, for predictions and scores.
    integrates : str
        How much a "system" posterior integrates out. The rest is taken from the draws.
    draws_to_mix, laws_to_mix : int
        How many draws a prediction mixes by default, and how many laws of the system.
    zero_part : Plan or None
        That of a hurdle's zeros.
    """

    kind: Kind = "fixed"
    neighbours: int | None = None
    is_guided: bool = False
    density: Density | None = None
    table: Literal["whole", "local", "none"] = "none"
    table_digits: int = 9
    is_emulated: bool = False
    factorisation: Factorisations | None = None
    approximation: Literal["laplace", "ep"] = "ep"
    is_small: bool = False
    is_corrected: bool = False
    exploration: Literal["thorough", "either", "axial"] = "axial"
    latent_points: int = 0
    posterior: Literal["draws", "system", "plug-in", "pairwise", "lattice"] = "draws"
    integrates: Integrated = "effects"
    draws_to_mix: int = 64
    laws_to_mix: int = 64
    neighbourhood: Neighbourhood | None = None
    zero_part: "Plan | None" = None

    @property
    def is_bayesian(self) -> bool:
        """Whether the draws are of a posterior."""
        return self.kind in ("mcmc", "approximate")

    @property
    def is_of_the_latent_field(self) -> bool:
        """Whether any neighbours approximate a field that lies behind the rows' noise."""
        return self.factorisation in ("sparse", "iterative") or self.density == "latent vecchia"

    def to_json(self) -> dict[str, Any]:
        """Return it as plain data."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Plan":
        """Undo `to_json`."""
        neighbourhood: Any = stored["neighbourhood"] and Neighbourhood(*stored["neighbourhood"])
        zero_part: Any = stored.get("zero_part") and cls.from_json(stored["zero_part"])
        return cls(**stored | {"neighbourhood": neighbourhood, "zero_part": zero_part})

    def __repr__(self) -> str:
        sentences = [_KINDS[self.kind], self._field(), self._table(), self._system()]
        zeros = "The zeros are fitted apart, by the same method." * bool(self.zero_part)
        return " ".join(filter(None, [*sentences, self._predictions(), zeros]))

    def _field(self) -> str:
        if self.neighbourhood:
            return "The likelihood is that of pairs of sites."
        if self.posterior == "lattice":
            return "The field is a sum of sine waves, whose innovations lie on a lattice."
        if self.is_guided:
            return (
                "The estimates, the likelihood and the predictions are exact. Vecchia's "
                "approximation gave the search its start, and gives the intervals."
            )
        if not self.neighbours:
            return "No neighbours stand in for the rest: the model is exact."
        what = "the latent field" if self.is_of_the_latent_field else "the field with its nugget"
        return f"Vecchia's approximation is of {what}, with {self.neighbours} neighbours."

    def _table(self) -> str:
        if self.table == "none":
            return ""
        where = "every range" if self.table == "whole" else "the values near the mode"
        return f"The field's density is read from a table over {where}."

    def _system(self) -> str:
        if not self.factorisation:
            return ""
        return (
            f"The latent system is solved by {_FACTORISATIONS[self.factorisation]}, with "
            f"{_APPROXIMATIONS[self.approximation]} for any rows that are not Gaussian."
        )

    def _predictions(self) -> str:
        if self.neighbourhood:
            return f"Predictions use each row's {self.neighbourhood.count} nearest sites."
        if self.posterior == "system":
            return f"Predictions integrate out {_INTEGRATED[self.integrates]}."
        if self.posterior == "plug-in":
            approximation = _APPROXIMATIONS[self.approximation]
            return f"Predictions integrate out the field, by {approximation}."
        return f"Predictions mix up to {self.draws_to_mix:,} draws."
