"""What the methods of the latent system need of a model, whether of one response or of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skewfield.covariance import Covariance, Kernel
from skewfield.data.geography import is_latitude_first, unwrapped
from skewfield.data.levels import TimeColumn
from skewfield.data.polygons import Survey
from skewfield.fields import Field
from skewfield.latent import Block, LatentSystem
from skewfield.latent.blocks import CoefficientsBlock
from skewfield.latent.dense import DenseFactoriser
from skewfield.latent.factorisation import Factoriser
from skewfield.latent.iterative import IterativeFactoriser
from skewfield.latent.measured import MeasuredFactoriser
from skewfield.latent.sparse import SparseFactoriser
from skewfield.models.coordinates import Coordinates
from skewfield.models.plan import Factorisations, Integrated, Plan
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameters, Values
from skewfield.responses.rows import Trend
from skewfield.space import Sites
from skewfield.terms.lattice import FieldOnLattice


class Model(ABC):
    """Some terms, and a likelihood for their rows.

    Attributes
    ----------
    table, frame : DataFrame
        The user's whole table, and the columns that the model uses.
    is_observed : ndarray of bool
        Which of their rows have a response.
    trend : Trend
        The matrix whose weights are `Values.beta`.
    is_measured : ndarray of bool
        Which rows are the exact value of a continuous response: no count, limit or known error.
    latent_size : int
        How many values a draw keeps beside its parameters: a latent field's, or hidden ones.
    system_size : int
        How many values the fields and the effects have.
    separation : str or None
        What to say if some covariates predict some counts perfectly.
    tolerated_divergences : float
        The share of a sampler's draws that may diverge.
    lattice : FieldOnLattice or None
        What stands for the field, if its innovations lie on a lattice.
    zero_part : Specification or None
        For a hurdle, the binomial model of which rows are zero.
    traits, in_brief
        What a method may need of the field and the response, and how a message names those.
    plan : Plan
        Until a method has made its own, the choices that follow from the model alone.
    """

    table: pd.DataFrame
    frame: pd.DataFrame
    is_observed: Array
    places: Coordinates
    times: TimeColumn
    crs: str | None
    parameters: Parameters
    trend: Trend
    field: Field
    kernel: Kernel
    covariance: Covariance
    sites: Sites
    neighbours: int | None
    has_field: bool
    has_counts: bool
    has_limits: bool
    is_measured: Array
    latent_size: int
    system_size: int
    separation: str | None
    tolerated_divergences: float
    lattice: FieldOnLattice | None = None
    zero_part: Any = None
    plan: Plan
    traits: frozenset[str]
    in_brief: str

    @property
    def observed_frame(self) -> pd.DataFrame:
        """The rows of `frame` that have a response."""
        return self.frame[self.is_observed]

    @property
    @abstractmethod
    def row_places(self) -> Array:
        """Where each of those is, without its time."""

    @property
    def survey(self) -> Survey:
        """Where the data are, for polygons to be moved to."""
        raw = self.places.raw(self.frame)
        if self.places.lonlat:
            raw[:, 0] = unwrapped(raw[:, 0])
        centre = (raw.min(axis=0) + raw.max(axis=0)) / 2
        return Survey(self.crs, centre, is_latitude_first(self.places.names))

    @property
    def is_exact(self) -> bool:
        """Whether every row is Gaussian, so that no approximation is needed."""
        return not (self.has_counts or self.has_limits)

    @property
    def effect_count(self) -> int:
        """How many effects the terms have."""
        return 0 if self.trend.loading is None else self.trend.loading.shape[1]

    @property
    def effect_span(self) -> slice:
        """Where those are in the parameter vector."""
        first = self.trend.design.shape[1]
        return slice(first, first + self.effect_count)

    @property
    def has_unknowns(self) -> bool:
        """Whether anything is left to infer."""
        return bool(self.parameters.free.size or self.latent_size or self.effect_count)

    def planned(self, plan: Plan) -> Self:
        """Return the same model, to be computed with by a plan."""
        other = copy(self)
        other.plan = plan
        other.neighbours = plan.neighbours or self.neighbours
        return other

    def approximated(self) -> "Model | None":
        """Return the same with neighbours, if it is exact and they would make it much quicker."""
        return None

    @abstractmethod
    def without(self, is_held_out: Array) -> "Model":
        """Return the model learnt from all but some of `observed_frame`, which it can predict."""

    @abstractmethod
    def usual_factorisation(self) -> Factorisations:
        """Return the quickest factorisation of its latent system."""

    @abstractmethod
    def system(self, integrates: Integrated = "effects") -> LatentSystem:
        """Return its latent system, taking the field to be Gaussian.

        Any block of coefficients is the first, and the field is the last.
        """

    @abstractmethod
    def starting_values(self) -> Values:
        """Return values from a fit with no field, which keep any that are fixed."""

    @abstractmethod
    def spreads(self, values: Values) -> Array:
        """Return about how far each row lies from the trend."""

    @abstractmethod
    def boundaries(self, values: Values) -> dict[str, str]:
        """Return, by label, what each estimate tends to if it has run to the edge of its range."""

    def unidentified(self, values: Values) -> list[str]:
        """Return the labels that have no standard error at these estimates."""
        return list(self.boundaries(values))

    def second_start(self, first: Values, last: Values) -> Values | None:
        """Return where to look for another maximum, if a climb between these suggests one."""
        return None

    def _coefficients_block(self, integrates: Integrated) -> list[Block]:
        priors = self.parameters.normal_coefficients
        if integrates != "coefficients" or not priors:
            return []
        positions = np.array([self.parameters.position[label] for label in priors])
        sds = np.array([sd for _, sd in priors.values()])
        return [CoefficientsBlock(self.trend.design, positions, sds)]

    def _factoriser(self) -> Callable[[Sequence[Block]], Factoriser]:
        kinds: dict[str, Callable[[Sequence[Block]], Factoriser]] = {
            "dense": DenseFactoriser,
            "whitened": partial(DenseFactoriser, whitens_all=True),
            "sparse": SparseFactoriser,
            "iterative": IterativeFactoriser,
            "measured": partial(MeasuredFactoriser, is_measured=self.is_measured),
        }
        return kinds[self.plan.factorisation or self.usual_factorisation()]
