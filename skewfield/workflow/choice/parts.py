"""What a choice is made of: its candidates' fits, and the verdict on them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from skewfield.inference.methods import fit_quietly
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.fit import Fit
from skewfield.results.score.scores import Scores
from skewfield.workflow.choice.candidates import method_for


class CandidateFits(Mapping[str, Fit]):
    """Each candidate's fit, by name. One that was only screened is fitted when it is first read.

    Attributes
    ----------
    made : dict of str to Fit
        Those that have been fitted.
    arguments : dict
        What `fit` is given for the rest.
    """

    def __init__(
        self, models: dict[str, SpatialModel], made: dict[str, Fit], arguments: dict[str, Any]
    ) -> None:
        self.models = models
        self.made = made
        self.arguments = arguments

    def __getitem__(self, name: str) -> Fit:
        if name not in self.made:
            model = self.models[name]
            method: dict[str, Any] = {"method": method_for(model, self.arguments["method"])}
            self.made[name] = fit_quietly(model, **self.arguments | method)
        return self.made[name]

    def __contains__(self, name: object) -> bool:
        return name in self.models

    def __iter__(self) -> Iterator[str]:
        return iter(self.models)

    def __len__(self) -> int:
        return len(self.models)

    def __repr__(self) -> str:
        return f"Fits of {', '.join(self.models)}"


class Verdict(NamedTuple):
    """How the candidates were judged, and with what result. `Choice` describes the members."""

    name: str
    table: pd.DataFrame
    scores: Scores
    distance: float | None
