import numpy as np
import pandas as pd
import pytest
from helpers import scattered

import skewfield as sf

FIXED = {"beta": 0.1, "sigma": 1, "phi": 2, "nugget": 0.1}
DATA = scattered(30).assign(z=np.arange(30) % 4)


def model(data):
    return sf.SpatialModel("z ~ 1", data, field="gaussian", priors=FIXED)


def test_fold_labels_go_by_their_index():
    labels, shuffled = (DATA.x > 5).astype(int), model(DATA.sort_values("c"))
    assert sf.cross_validate(shuffled, folds=labels).pointwise["fold"].sort_index().equals(labels)
    with pytest.raises(sf.InputError, match="index of folds"):
        sf.cross_validate(shuffled, folds=labels.set_axis(range(5, 35)))


@pytest.mark.parametrize(
    "other",
    [
        DATA.assign(x=-DATA.y, y=DATA.x),
        DATA.assign(x=-DATA.y, y=DATA.x).sort_values("c"),
        DATA.sort_values("c").reset_index(drop=True),
        DATA.iloc[np.r_[4:8, 0:4, 8:30]].reset_index(drop=True),
    ],
)
def test_compare_pairs_each_row_with_itself(other):
    assert sf.compare({"a": sf.fit(model(DATA)), "b": sf.fit(model(other))})["dse"].max() < 1e-9


def test_compare_refuses_rows_that_cannot_be_paired():
    other = DATA.assign(x=-DATA.y, y=DATA.x).sort_values("c").reset_index(drop=True)
    with pytest.raises(sf.InputError, match="same order"):
        sf.compare({"a": sf.fit(model(DATA)), "b": sf.fit(model(other))})


class Settings:
    def __init__(self, rows):
        self.rows = rows

    def __call__(self):
        return model(DATA[: self.rows])


@pytest.mark.parametrize(
    "source",
    [
        lambda rows: lambda m=model(DATA[:rows]): m,  # noqa: B008
        lambda rows: lambda *, n=np.int64(rows): model(DATA[:n]),  # noqa: B008
        lambda rows: lambda d=pd.DataFrame(columns=range(rows)): model(DATA[: d.shape[1]]),  # noqa: B008
        Settings,
    ],
)
def test_a_study_does_not_resume_with_other_objects(source, tmp_path):
    def study(build):
        arms = {"plug-in": lambda data, seed: sf.fit(model(data))}
        return sf.studies.Study("s", lambda rng: (sf.simulate(build(), seed=rng), {"phi": 2}), arms)

    first = study(source(20))
    for count in (1, 2):
        assert len(sf.studies.run(first, tmp_path, replicates=count, workers=1).rows) == count
    with pytest.raises(sf.InputError, match=r"other settings \(definition\)"):
        sf.studies.run(study(source(25)), tmp_path, replicates=3, workers=1)
