"""The plan of each kind of method, made once from the model and its size."""

from dataclasses import replace
from typing import Any

import numpy as np

from skewfield.models.base import Model
from skewfield.models.plan import Factorisations, Plan

LATENT_DRAWS = 500
_FEW_SITES = 30
"""Up to this many, a factorisation is as quick as a table."""
_FEW_VALUES = 1000
_FEW_PAIRS = 1.5e6
"""Of a row and a latent value."""
_THOROUGH_AT_ONCE = 64
_MOST_CORRECTED = 300
_THOROUGH_IF_NEEDED = 600
_POINTS_BY_VALUES = 12_000
_LAWS_BY_VALUES = 6400
_MOST_ELIMINATED = 1000
"""The most effects that are factorised beside Vecchia's approximation of the response."""


def for_sampler(model: Model) -> Plan:
    """Sample the field's own density if it has one, and otherwise the latent system."""
    plan = replace(model.plan, kind="mcmc", table_digits=6)
    if model.lattice:
        return plan
    if plan.density:
        return _with_tables(model, plan)
    plan = _with_system(model, plan, model.usual_factorisation(), 0)
    return replace(plan, posterior="system", integrates="coefficients")


def for_inla(model: Model) -> Plan:
    """Put the coefficients in the system, and take fewer points the dearer each one is."""
    plan = replace(model.plan, kind="approximate", integrates="coefficients")
    coefficients = len(model.parameters.normal_coefficients)
    plan = _with_system(model, plan, model.usual_factorisation(), coefficients)
    size = model.system_size + coefficients
    exploration: Any = "axial"
    if plan.is_small and size <= _THOROUGH_IF_NEEDED:
        exploration = "thorough" if size <= _THOROUGH_AT_ONCE else "either"
    # Laplace's approximation is corrected and checked site by site, so it needs one such field.
    is_checked = model.has_counts and model.latent_size
    return replace(
        plan,
        approximation="laplace" if is_checked else "ep",
        is_corrected=plan.is_small and size <= _MOST_CORRECTED,
        exploration=exploration,
        latent_points=min(int(_POINTS_BY_VALUES // max(size, 1)), 200) if plan.is_small else 0,
        posterior="system",
    )


def for_maximum(model: Model) -> Plan:
    """Maximise the field's own density if that is the likelihood, and otherwise the system's."""
    is_guided = len(model.sites) > _FEW_VALUES and model.approximated() is not None
    plan = replace(model.plan, kind="likelihood", is_guided=is_guided)
    is_integral = model.latent_size or model.effect_count
    if plan.density and not (is_integral and model.field.is_gaussian):
        plan = _with_tables(model, plan)
        # A climb takes too few steps to repay a local table, or to beat Cholesky's factor.
        if plan.density == "dense" and (model.field.is_gaussian or plan.table == "local"):
            plan = replace(plan, table="none")
        return replace(plan, draws_to_mix=_kept_draws(model)) if is_integral else plan
    factorisation = model.usual_factorisation()
    # Effects must leave the field's approximation as it was, or they would seem to gain by it.
    if plan.density == "vecchia" and model.is_exact and model.effect_count <= _MOST_ELIMINATED:
        factorisation = "measured"
    plan = _with_system(model, replace(plan, draws_to_mix=_kept_draws(model)), factorisation, 0)
    if model.has_counts and not model.has_limits:
        plan = replace(plan, approximation="laplace")
    return replace(plan, posterior="system")


def for_approximate_em(model: Model) -> Plan:
    """Predict by Laplace's approximation, on which the method rests."""
    return replace(
        _with_system(model, for_monte_carlo_em(model), "dense", 0), approximation="laplace"
    )


def for_monte_carlo_em(model: Model) -> Plan:
    """Predict by expectation propagation at the estimates."""
    return replace(model.plan, kind="likelihood", posterior="plug-in")


def for_pairs(model: Model) -> Plan:
    """Never see the whole field. The method adds its own neighbourhood."""
    return replace(model.plan, kind="likelihood", posterior="pairwise")


def for_fixed_values(model: Model) -> Plan:
    """Evaluate the likelihood once, by the system if the field has no density of its own."""
    if model.plan.density:
        return model.plan
    plan = _with_system(model, model.plan, model.usual_factorisation(), 0)
    return replace(plan, posterior="system")


def _with_tables(model: Model, plan: Plan) -> Plan:
    is_plain = model.covariance.is_plain and plan.density == "dense"
    if model.latent_size:
        return replace(plan, table="whole" if is_plain else "none")
    if is_plain and not model.effect_count:
        return replace(plan, table="whole")
    if plan.density == "dense" and len(model.sites) <= _FEW_SITES:
        return plan
    is_slow = len(model.sites) > 2000 and not (model.field.is_gaussian or model.effect_count)
    return replace(plan, table="local", is_emulated=is_slow and plan.kind == "mcmc")


def _with_system(model: Model, plan: Plan, factorisation: Factorisations, more: int) -> Plan:
    size = model.system_size + more
    is_few = size <= _FEW_VALUES and size * len(model.trend) <= _FEW_PAIRS
    return replace(
        plan,
        factorisation=factorisation,
        is_small=is_few and factorisation != "iterative",
        laws_to_mix=int(np.clip(_LAWS_BY_VALUES // max(size, 1), 12, 64)),
    )


def _kept_draws(model: Model) -> int:
    """Return how many mirrored draws a fit keeps: enough for its effects' exact covariance."""
    for_effects = np.clip(min(2 * model.effect_count, 4e7 // max(model.effect_count, 1)), 64, 1000)
    for_latent = np.clip(5e6 // model.latent_size, 96, LATENT_DRAWS) if model.latent_size else 0
    return int(max(for_effects, for_latent)) // 2 * 2
