"""`SpatialModel`'s arguments, and the checks that need nothing else."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from skewfield.covariance import Matern, as_kernel
from skewfield.data.adjacency import Adjacency
from skewfield.errors import InputError, choose, whole_number
from skewfield.fields import Field, IndependentField
from skewfield.formula.syntax import ParsedFormula
from skewfield.responses import FAMILIES, LINKS, TRANSFORMS, Response
from skewfield.space import Direction, Metric, Sites
from skewfield.terms import Term

MOST_NEIGHBOURS = 100


@dataclass
class Settings:
    """`SpatialModel`'s arguments, other than the data and the priors."""

    formula: str
    coords: Any
    family: str | Response
    field: str | Field | None
    kernel: Any
    nugget: bool | None
    exposure: str | None
    trials: str | None
    lonlat: bool
    crs: str | None
    transform: str | Response | None = None
    censored: str | None = None
    zeros: bool = False
    anisotropic: bool = False
    time: str | None = None
    neighbours: int | None = None
    time_format: str | None = None
    detection_limit: str | float | None = None
    errors: str | None = None
    extra_terms: tuple[Term, ...] = ()
    lattice: int | None = None
    link: str | None = None
    zero_formula: str | None = None
    adjacency: Any = None

    def as_keywords(self) -> dict[str, Any]:
        """Return them as `SpatialModel` takes them."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def response(self) -> Response:
        """Return the family, or the transform of a continuous response."""
        family = self.family
        response = family if isinstance(family, Response) else choose(FAMILIES, family, "family")
        if self.link is not None:
            if response.name != "binomial":
                raise InputError(f"link goes with the binomial family, not with {response.name}.")
            response = choose(LINKS, self.link, "link")
        if self.transform is None:
            return response
        if response.has_latent_field:
            raise InputError(
                "transform goes with a continuous response. Other families have a link."
            )
        if isinstance(self.transform, Response):
            return self.transform
        return choose(TRANSFORMS, self.transform, "transform")()

    def has_nugget(self, response: Response, prior: Any) -> bool:
        """Say whether the field has a nugget, given any prior for one."""
        if self.nugget not in (None, True, False):
            raise InputError("nugget is True, False or None. To fix it: priors={'nugget': 0.1}.")
        if self.nugget is None:
            return self.field is not None and (prior is not None or not response.has_latent_field)
        if not self.nugget and prior is not None and prior != 0:
            raise InputError("nugget=False contradicts the prior given for the nugget. Drop one.")
        return bool(self.nugget)

    def size_column(self, response: Response) -> str | None:
        """Return the column of exposures or trials, if there is one."""
        for name in ("exposure", "trials"):
            column = getattr(self, name)
            if column is not None and name != response.size_name:
                able = ", ".join(f.name for f in FAMILIES.values() if f.size_name == name)
                raise InputError(f"{name} goes with the {able} family, not with {response.name}.")
            if not isinstance(column, str | None):
                raise InputError(f"{name} takes the name of a column.")
        return self.exposure or self.trials

    def named_columns(self, response: Response, coords: tuple[str, ...]) -> list[str]:
        """Return the columns that `censored`, `time`, `errors` and `detection_limit` name."""
        limit = self.detection_limit
        if not isinstance(self.censored, str | None):
            raise InputError("censored takes the name of a column.")
        if not isinstance(self.time, str | None) or self.time in coords:
            raise InputError("time takes the name of a column that is not among coords.")
        if not isinstance(self.errors, str | None):
            raise InputError("errors takes the name of a column.")
        if self.errors and response.has_latent_field:
            raise InputError(f"errors goes with a continuous response, not with {response.kind}.")
        if self.time_format and not self.time:
            raise InputError("time_format goes with a model that has time=.")
        if not (isinstance(limit, str | None) or (isinstance(limit, Real) and np.isfinite(limit))):
            raise InputError("detection_limit takes the name of a column, or a number.")
        named = self.censored, self.time, self.errors, limit
        return [name for name in named if name and isinstance(name, str)]

    def given_neighbours(self) -> int | None:
        """Return the number of neighbours that was asked for, if one was."""
        if self.neighbours is None:
            return None
        if whole_number(self.neighbours, "neighbours", least=2) > MOST_NEIGHBOURS:
            raise InputError(f"neighbours is limited to {MOST_NEIGHBOURS}; 20 to 40 is usual.")
        return int(self.neighbours)

    def read_adjacency(self, formula: ParsedFormula, zero_formula: ParsedFormula | None) -> None:
        """Put any adjacency in its plain form."""
        if self.adjacency is None:
            return
        terms: Any = (*formula.terms, *(zero_formula.terms if zero_formula else ()))
        areas = {name for term in terms if term.kind == "areal" for name in term.argument.uses}
        if len(areas) != 1:
            raise InputError("adjacency goes with a formula that has one term areal(column).")
        self.adjacency = Adjacency.of(self.adjacency, areas.pop())

    def metric(self, sites: Sites) -> Metric | None:
        """Return how distance is measured, unless it is the same in every direction."""
        if self.anisotropic and len(self.coords) != 2:
            raise InputError("anisotropic=True needs two coordinates.")
        return Direction(sites) if self.anisotropic else None

    @property
    def richer_dependence(self) -> list[str]:
        """Name what the covariance has beyond a range and a nugget."""
        options = {
            "anisotropy": self.anisotropic,
            "an estimated smoothness": as_kernel(self.kernel) == Matern(),
            "time": self.time,
        }
        return [name for name, is_on in options.items() if is_on]

    def require_that_the_field_allows_them(self, field: Field) -> None:
        """Refuse options that no method could fit with this field, and say what does work."""
        if self.field is None:
            shapes = {"anisotropic": self.anisotropic, "nugget": self.nugget}
            shapes["neighbours"] = self.neighbours is not None
            shapes["lattice"] = self.lattice is not None
            shapes["kernel"] = as_kernel(self.kernel) != as_kernel("exponential")
            if given := [name for name, is_on in shapes.items() if is_on]:
                raise InputError(
                    f"{given[0]} describes the field, so leave it out with field=None."
                )
        beyond = self.richer_dependence + ["Vecchia's approximation"] * bool(self.neighbours)
        # The csn field's normaliser is a table in the range and the nugget alone.
        if beyond and not isinstance(field, IndependentField):
            raise InputError(
                f"The {field.name} field cannot have {beyond[0]}. Use stationary_csn, fcsn, nig or "
                "gaussian."
            )
        if self.errors and not field.is_gaussian:
            raise InputError(
                f"The {field.name} field cannot have known errors. Use field='gaussian'."
            )

    def require_that_a_lattice_allows_them(self, has_counts: bool, has_limits: bool) -> None:
        """Refuse options that a field on a lattice cannot have, and say what does work."""
        options = {
            "neighbours": self.neighbours,
            "known errors": self.errors,
            "limits or zeros": has_limits,
        }
        if given := self.richer_dependence + [name for name, is_on in options.items() if is_on]:
            raise InputError(
                f"A field on a lattice cannot have {given[0]}. Leave lattice out: with "
                "field='gaussian', neighbours= serves every option at up to 500,000 sites."
            )
        if self.lonlat:
            raise InputError("A lattice needs a plane. Project the coordinates, and drop lonlat.")
        if self.nugget == has_counts:
            raise InputError(
                "On a lattice the nugget is a continuous response's own noise, so such a response "
                "needs one, and others cannot have one. For counts, try negative_binomial."
            )
