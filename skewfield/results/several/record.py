"""The record of a joint fit, and the latent posterior as each response sees it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from skewfield.latent.blocks import NewSites
from skewfield.latent.stacked import NewResponses
from skewfield.models.joint_specification import JointSpecification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise
from skewfield.results import joint_layout
from skewfield.results.layout import posterior_group
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.system import SystemPosterior
from skewfield.results.posterior.system_laws import SystemLaws, at_prior_means, few_of
from skewfield.results.record import FitRecord, Record
from skewfield.results.thinning import representative
from skewfield.runtime import single_threaded_blas, thread_map

MIXED_DRAWS = 32
_SCORED_DRAWS = 100
_MANY_VALUES = 2000
LEFT_OUT = "value", "row"


class JointRecord(Record[JointSpecification]):
    """That of several responses."""

    def read_draws(self) -> Array:
        """Return the parameter vectors that the posterior group holds."""
        return joint_layout.draws_in(self.model, self.groups["posterior"])

    @property
    def chains(self) -> dict[str, Array]:
        """The (chain, draw) values of everything that the summary has."""
        return joint_layout.reported(self.model, self.theta)

    @property
    def margins(self) -> list[FitRecord]:
        """The fit as each of its responses sees it."""
        return self.keeping(
            "margins", lambda: list(map(self._margin, range(len(self.model.names))))
        )

    def _margin(self, j: int) -> FitRecord:
        margin = self.model.margins[j]
        theta = self.model.marginal_values(j, self.draws.like(self.theta)).vector
        record = FitRecord(margin, {"posterior": posterior_group(margin, theta)}, {}, self.plan)
        record.kept["posterior_of"] = ResponsePosterior(record, self, j)
        return record

    def some_draws(self, count: int | None, integrates: Any) -> Values:
        """Return a few well-spread draws, with what is integrated out at its prior mean."""
        model = self.model
        draws = at_prior_means(model, self.draws, integrates)
        if not self.plan.is_bayesian:
            return draws[:1]
        if count is None and model.system_size > _MANY_VALUES:
            return few_of(model, draws, None)
        reported = joint_layout.reported(model, self.draws.vector)
        features = [each for label, each in reported.items() if not label.startswith("beta[")]
        features = features or [*reported.values(), np.zeros(len(draws))]
        return draws[representative(np.transpose(features), count or MIXED_DRAWS)]

    def laws(self, count: int | None = None) -> SystemLaws:
        """Return the system at so many values of the parameters, or at the usual ones."""
        integrates = self.plan.integrates
        build = partial(SystemLaws, self.model, integrates=integrates, leaves_out=False)
        return self.keeping(f"laws {count}", lambda: build(self.some_draws(count, integrates)))

    def left_out(self, is_rough: bool = False) -> tuple[Values, list[Any]]:
        """Return some draws, and under each the rows' laws with each of `LEFT_OUT` left out."""
        count = _SCORED_DRAWS if self.model.system_size <= _MANY_VALUES else None
        count = 1 if is_rough or not self.plan.is_bayesian else count
        return self.keeping(f"left_out {count}", partial(self._left_out, count))

    def _left_out(self, count: int | None) -> tuple[Values, list[Any]]:
        laws = SystemLaws(self.model, self.some_draws(count, "effects"), "effects")
        sets = self.model.values_by_row
        with single_threaded_blas():
            each = thread_map(
                lambda k: laws.approximation(k, None).left_out_by_set(sets), range(len(laws.draws))
            )
        return laws.draws, each


def new_responses(
    model: JointSpecification, rows: Mapping[int, NewRows], same_row: Array
) -> NewResponses:
    """Return some responses' rows, by their positions, as the system's blocks take them."""
    own = {j: NewSites(each.points, each.design, each.by_term) for j, each in rows.items()}
    designs = {j: each.design for j, each in rows.items() if each.design is not None}
    points = next(iter(rows.values())).points
    return NewResponses(points, model.stacked_design(designs) if designs else None, own, same_row)


class ResponsePosterior(SystemPosterior):
    """One response's, given all of them at the fitted rows and none at new ones."""

    is_alone = False

    def __init__(self, fit: FitRecord, joint: JointRecord, response: int) -> None:
        super().__init__(fit)
        self.whole = joint.model
        self.all_draws = joint.draws
        self.own_rows = joint.model.spans[response]
        self._joint = joint
        self._response = response

    def laws(self, count: int | None = None) -> SystemLaws:
        return self._joint.laws(count)

    def own(self, draws: Values) -> Values:
        return self._joint.model.values_of(self._response, draws)

    def new_sites(self, rows: NewRows) -> NewResponses:
        return new_responses(
            self._joint.model, {self._response: rows}, np.full(len(rows.points), -1)
        )

    def noise(self, laws: SystemLaws, draw: int) -> float:
        return 0.0  # The shared field gives a new row its whole nugget.

    def score_rows(self, progress: bool, count: int | None = None) -> Pointwise:
        return self.score_without("value", is_rough=count is not None)

    def score_without(self, kind: str, is_rough: bool = False) -> Pointwise:
        """Score each of its rows, with one of `LEFT_OUT` left out."""
        draws, laws = self._joint.left_out(is_rough)
        return self.scored(draws, [each[LEFT_OUT.index(kind)] for each in laws])
