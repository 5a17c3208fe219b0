"""The steps of a choice: screen every candidate, fit the finalists, and weigh them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, SkewfieldWarning
from skewfield.inference.methods import fit_quietly, option_names, resolve_seed, run_method
from skewfield.models.spatial_model import specification_of
from skewfield.models.specification import Specification
from skewfield.numerics.reuse import forget, reusing
from skewfield.results.check.direction import suggests_direction
from skewfield.results.check.misfit import misfits
from skewfield.results.comparison import ranking
from skewfield.results.fit import Fit, record_of
from skewfield.results.record import FitRecord
from skewfield.results.score.loo import thinned_leave_one_out
from skewfield.results.score.scores import Forecasts, Scores, best_scale
from skewfield.runtime import progress_bar, single_threaded_blas
from skewfield.workflow import folds
from skewfield.workflow.choice import screening, weights
from skewfield.workflow.choice.candidates import Candidate, Candidates, method_for
from skewfield.workflow.choice.parts import CandidateFits, Verdict
from skewfield.workflow.choice.result import Choice

_BOUNDED_RUN = {"draws": 500, "tune": 300, "max_draws": 2000, "max_treedepth": 7}
"""Every step is bounded, so that a candidate which mixes badly cannot hold up the rest."""
_FOLDS = 5


class Contest:
    """One choice among some candidates, judged at the distances of any grid from the data."""

    def __init__(self, candidates: Candidates, grid: Any, seed: int | None, progress: bool) -> None:
        self._candidates = candidates
        self._seed = resolve_seed(seed)
        self._progress = progress
        self._model = specification_of(candidates.first)
        self._folds = None if grid is None else self._folds_for(grid)
        self._quick_fit = screening.quick_fits(candidates, None, self._seed)
        self._judged = dict[Candidate, Forecasts]()
        self._pareto_k = dict[Candidate, Any]()
        self._fits = dict[Candidate, Fit]()
        self._notes = dict[Candidate, str]()

    def _folds_for(self, grid: Any) -> folds.Matched | None:
        distances = folds.distances_to_data(self._model, grid)
        if folds.is_near(self._model, distances):
            return None
        try:
            matched = folds.matched(
                self._model, distances, _FOLDS, np.random.default_rng(self._seed)
            )
            folds.training_sets(self._model, matched.labels)
        except InputError as error:
            warnings.warn(
                f"The grid lies far from the data, but the candidates are judged by leaving out "
                f"single rows, which flatters the map. {error}",
                SkewfieldWarning,
                stacklevel=4,
            )
            return None
        return matched

    def run(self) -> Choice:
        """Return the choice. The candidates share their tables meanwhile."""
        try:
            with reusing(), single_threaded_blas():
                reference = self._screen_all()
                for candidate in weights.finalists(self._kept(reference), reference):
                    if candidate not in self._fits:
                        self._fit(candidate, self._progress)
                return self._weigh(reference)
        finally:
            forget()

    def _screen_all(self) -> Candidate | None:
        candidates = self._candidates
        if self._folds:
            candidates.add_least_squares_trends()
        self._screen(list(candidates.models))
        reference = weights.reference_of(self._judged)
        kept = self._kept(reference)
        leader = max(kept, key=lambda each: kept[each].log_density.sum())
        may_turn = candidates.may_try_direction and screening.can_screen(self._model)
        if may_turn and suggests_direction(self._quick_fit(leader.gaussian)):
            turned = replace(leader, is_anisotropic=True)
            self._screen([turned] if candidates.add(turned) else [])
        return reference

    def _screen(self, wanted: list[Candidate]) -> None:
        steps = len(wanted) * (_FOLDS if self._folds else 1)
        with progress_bar("Screening the candidates", steps, self._progress) as advance:
            if self._folds:
                self._judged |= screening.held_out_forecasts(
                    self._candidates, wanted, self._folds, self._refit, self._seed, advance
                )
                return
            for candidate in wanted:
                if screening.can_screen(self._candidates.specification(candidate, None)):
                    self._judge(candidate, self._quick_fit(candidate))
                else:
                    self._fit(candidate, progress=False)
                advance(1)

    def _refit(self, model: Specification) -> FitRecord:
        method = self._candidates.method
        return FitRecord(model, *run_method(model, method, self._seed, False, self._options()))

    def _options(self) -> dict[str, Any]:
        method = self._candidates.method
        given = self._candidates.method_options
        if "tune" not in option_names(method) or "draws" in given:
            return given
        usual = {k: v for k, v in _BOUNDED_RUN.items() if k in option_names(method)}
        return usual | given

    def _fit(self, candidate: Candidate, progress: bool) -> None:
        model = self._candidates.models[candidate]
        method = method_for(model, self._candidates.method)
        fit = fit_quietly(model, method, seed=self._seed, progress=progress, **self._options())
        self._fits[candidate] = fit
        if not self._folds:
            self._judge(candidate, record_of(fit))

    def _judge(self, candidate: Candidate, fit: FitRecord) -> None:
        left_out = thinned_leave_one_out(fit)
        found = left_out.forecasts(best_scale(self._model))
        if candidate not in self._fits:  # Its estimates saw each row, worth about a nat apiece.
            optimism = self._parameter_count(candidate) / len(found.mean)
            found = found._replace(log_density=found.log_density - optimism)
        self._judged[candidate] = found
        psis = left_out.psis
        self._pareto_k[candidate] = np.zeros(len(found.mean)) if psis is None else psis.pareto_k

    def _parameter_count(self, candidate: Candidate) -> int:
        twin = replace(candidate, has_least_squares_trend=False)
        return self._candidates.specification(twin, None).parameters.free.size

    def _set_aside(self, reference: Candidate | None) -> dict[Candidate, str]:
        """Return the candidates whose mean is seen to run away, or is built to, with notes.

        Under a negative power, a skew field's long tail lies where the transform is only
        continued. Its mean then rests on that convention, however well it fits these rows.
        """
        found = {}
        for each in self._judged if reference else ():
            is_compounded = each.transform == "boxcox" and each != each.gaussian
            if is_compounded and self._quick_fit(each.gaussian).draws.response[0, 0] < 0:
                found[each] = "set aside: a negative power over a skew field has no sound mean"
        return found | weights.set_aside(self._judged, reference)

    def _kept(self, reference: Candidate | None) -> dict[Candidate, Forecasts]:
        aside = self._set_aside(reference)
        return {each: found for each, found in self._judged.items() if each not in aside}

    def _weigh(self, reference: Candidate | None) -> Choice:
        notes = dict.fromkeys(self._judged, "screened only: it would add little to the stack")
        notes |= self._set_aside(reference)
        kept = self._kept(reference)
        members = [each for each in self._fits if each in kept]
        unconverged = [each for each in members if not self._fits[each].converged]
        if unconverged == members:  # The best of them still says most, and its check the rest.
            unconverged.remove(max(members, key=lambda each: kept[each].log_density.sum()))
        for each in unconverged:
            members.remove(each)
            notes[each] = f"left out: {self._fits[each].check().failures[0]}"
        shares = weights.stacking_weights([kept[each] for each in members])
        notes |= dict.fromkeys(members, "") | {(best := self._best_of(members)): "chosen"}
        stacked = Forecasts.mixed([kept[each] for each in members], shares)
        verdict = Verdict(
            best.name,
            self._table(dict(zip(members, shares, strict=True)), notes),
            self._scores(stacked, members),
            self._folds.distance if self._folds else None,
        )
        candidates = self._candidates
        models = {each.name: model for each, model in candidates.models.items()}
        made = {each.name: fit for each, fit in self._fits.items()}
        arguments = {"method": candidates.method, "seed": self._seed} | candidates.method_options
        return Choice(verdict, CandidateFits(models, made, arguments))

    def _best_of(self, members: list[Candidate]) -> Candidate:
        """Return the simplest that is about as good as any, and fails no more tests."""
        elpds = {each: self._judged[each].log_density.sum() for each in members}
        leader, *others = sorted(members, key=lambda each: -elpds[each])
        faults = len(misfits(record_of(self._fits[leader])))
        as_good = [
            each
            for each in others
            if elpds[leader] - elpds[each] <= weights.NEGLIGIBLE
            and len(misfits(record_of(self._fits[each]))) <= faults
        ]
        return min([leader, *as_good], key=self._parameter_count)

    def _scores(self, found: Forecasts, members: list[Candidate]) -> Scores:
        table = found.table()
        rows = np.arange(len(table))
        if self._folds:
            rows = screening.scored_rows(self._folds.labels)
            table["fold"] = self._folds.labels[rows]
        else:
            table["pareto_k"] = np.max([self._pareto_k[each] for each in members], axis=0)
        return Scores(table.iloc[np.argsort(rows)].set_axis(self._model.data.index[np.sort(rows)]))

    def _table(self, shares: dict[Candidate, float], notes: dict[Candidate, str]) -> pd.DataFrame:
        scores = {each.name: self._scores(found, [each]) for each, found in self._judged.items()}
        table = ranking(
            scores, {k: v.pointwise["log_density"].to_numpy() for k, v in scores.items()}
        )
        table["parameters"] = pd.Series({k.name: self._parameter_count(k) for k in self._judged})
        words = {each.name: note for each, note in notes.items()}
        words |= {name: f"left out: {why}" for name, why in self._candidates.reasons.items()}
        table = table.reindex(list(dict.fromkeys([*table.index, *words])))
        by_name = {each.name: share for each, share in shares.items()}
        weight = [by_name.get(name, 0.0) for name in table.index]
        return table.assign(note=pd.Series(words), weight=weight)
