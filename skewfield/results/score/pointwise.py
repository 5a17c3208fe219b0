"""How each draw predicts new rows whose response is known."""

from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, name_rows
from skewfield.responses.base import Pointwise
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior import posterior_of
from skewfield.results.posterior.hurdle import over_a_hurdle
from skewfield.results.posterior.scoring import by_chunk, by_draw, scoring_of
from skewfield.results.record import FitRecord
from skewfield.runtime import thread_map


def score_held_out(fit: FitRecord, new: Any, draws: int | None) -> tuple[Pointwise, pd.DataFrame]:
    """Score new rows, each by itself; return the results and the rows."""
    model = fit.model
    rows = NewRows.read(model, new)
    y = model.reader.response(rows.frame)
    sizes = model.reader.sizes(rows.frame)
    sides = model.reader.sides(rows.frame)
    rows.warn_if_misplaced(model)
    predictor = posterior_of(fit).predictor(rows, draws)

    def score_chunk(span: slice, chunk: NewRows) -> Pointwise:
        scoring = scoring_of(
            model, y[span], sizes[span], sides[span], predictor.draws, len(y), chunk.zero_design
        )
        separations = predictor.separations(chunk)

        def score(draw: int) -> Pointwise:
            laws = predictor.site_laws(draw, chunk, separations)
            rng = np.random.default_rng([draw, span.start])
            if not (model.response.has_latent_field or laws.scale.all()):
                raise InputError(
                    "With no nugget the response is known exactly at a fitted site, so it has no "
                    f"density in {name_rows(chunk.frame.index[laws.scale == 0])}. Fit a nugget."
                )
            return model.response.score(laws, scoring, predictor.draws.response[draw], rng)

        scored = by_draw(thread_map(score, range(len(predictor.draws))))
        presence = predictor.presence(chunk)
        return over_a_hurdle(scored, y[span], presence.mean[0]) if presence else scored

    return by_chunk([score_chunk(*chunk) for chunk in predictor.chunks(rows)]), rows.frame
