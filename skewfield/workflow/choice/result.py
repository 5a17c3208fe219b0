"""What `choose` returns: a stack of fits, which answers as one fit does."""

import pandas as pd
import xarray as xr

from skewfield.errors import list_some
from skewfield.results.check import checks
from skewfield.results.fit import Fit, record_of
from skewfield.results.score import loo
from skewfield.results.score.arviz_tree import POINTWISE_GROUPS, thinned_groups
from skewfield.results.stack import Stack
from skewfield.tables import Table
from skewfield.wording import in_ascii, plain_number, with_plain_numbers
from skewfield.workflow.choice.parts import CandidateFits, Verdict
from skewfield.workflow.choice.screening import screening_rows
from skewfield.workflow.choice.storage import pack

_SHOWN = ["weight", "elpd", "elpd_diff", "dse", "rmse", "crps", "coverage"]


class Choice(Fit):
    """The result of `choose`.

    Its predictions, draws, regions, densities and `loo` are those of the stack, which is the
    weighted mixture of its candidates. Its estimates, draws of the parameters and checks are those
    of `best`, and so is its map of the field, since each candidate's has a scale of its own.

    Attributes
    ----------
    name : str
        The best single candidate, such as "two_power gaussian".
    table : DataFrame
        A row for each candidate, best first: the columns of `compare`; its ``weight``; its number
        of ``parameters``; and a ``note`` that marks `best`, or says why it has no weight.
    fits : mapping of str to Fit
        Every candidate that applies. One that was only screened is fitted when you first read it.
    scores : Scores
        The stack's, judged as the candidates were.
    distance : float or None
        If they were judged by refitting, how far the held-out rows lay from the rest, on average.
    """

    def __init__(self, verdict: Verdict, fits: CandidateFits) -> None:
        self.name, table, self.scores, self.distance = verdict
        self.table = Table.of(table)
        self.fits = fits
        best = fits[self.name]
        super().__init__(best.model, record_of(best).groups, best.info, best.plan)
        self._record = record_of(best)
        others = [name for name, weight in self.weights.items() if weight and name != self.name]
        members = [self.name, *map(str, others)]
        records = tuple(record_of(fits[name]) for name in members)
        self._stack = Stack(records, self.weights[members].to_numpy())

    @property
    def best(self) -> Fit:
        """The best single fit: the simplest in the stack that is within 2 nats of the others."""
        return self.fits[self.name]

    @property
    def weights(self) -> pd.Series:
        """Each candidate's weight in the stack. They sum to 1."""
        return self.table["weight"][self.table.index.isin(list(self.fits))]

    def check(self) -> checks.Checks:
        """Check the best fit, as `Fit.check` does, but advise no model that was tried already."""
        return checks.check(self._record, was_chosen=True)

    def in_words(self) -> str:
        """Return the ranking as a paragraph."""
        weights = self.weights[self.weights > 0].sort_values(ascending=False)
        how = "predicting each row from the rest"
        if self.distance is not None:
            how = f"predicting rows about {self.distance:.3g} from the rest, as the map must"
        shares = ", ".join(
            f"{name} ({plain_number(100 * weight, 2)}%)" for name, weight in weights.items()
        )
        sentences = [f"{self.table['elpd'].count()} models were compared by {how}."]
        if self.distance is not None:
            is_used = screening_rows(self._record.model, self.distance)
            if not is_used.all():
                sentences.append(f"That comparison used a random {is_used.sum():,} of the rows.")
        if len(weights) > 1:
            sentences.append(f"The map mixes {shares}. The best by itself is {self.name}.")
        else:
            sentences.append(f"The map is that of {self.name}.")
        sentences.append(
            f"Its typical error (RMSE) is {self.scores.rmse:.3g}, and "
            f"{self.scores.coverage:.0%} of its 95% intervals held the truth."
        )
        notes = self.table["note"]
        if aside := list(notes.index[notes.str.startswith("set aside")]):
            sentences.append(f"Set aside, because their means are not sound: {', '.join(aside)}.")
        for note, group in notes[notes.str.startswith("left out")].groupby(notes, sort=False):
            *others, last = group.index
            sentences.append(f"{last} was {note}")
            sentences += [f"The same goes for {list_some(others)}."] if others else []
        return with_plain_numbers(" ".join(sentences))

    def _groups_to_save(self) -> dict[str, xr.Dataset]:
        verdict = Verdict(self.name, self.table, self.scores, self.distance)
        return self._best_groups() | pack(verdict, self.fits)

    def _best_groups(self) -> dict[str, xr.Dataset]:
        """Save the draws that were scored, since scoring all would take longer than the choice."""
        record = self._record
        if record.plan.kind != "mcmc" or not loo.is_eager(record):
            return super()._groups_to_save()
        groups = self._own_groups(scores_every_draw=False)
        if groups.keys() >= set(POINTWISE_GROUPS):
            return groups
        return thinned_groups(loo.thinned_leave_one_out(record)) | groups

    def __repr__(self) -> str:
        shown = self.table[_SHOWN].dropna()
        return f"{shown.to_string(float_format='{:.2f}'.format)}\n{in_ascii(self.in_words())}"
