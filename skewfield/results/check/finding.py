"""One way in which a model misses its data."""

from typing import NamedTuple

LOOK_AT_THE_DATA = "Look for errors in the most extreme rows, or a missing covariate."


class Misfit(NamedTuple):
    """A `problem`, and its `cure` if some other field, transform or family might be one."""

    problem: str
    cure: str = ""

    def words(self, was_chosen: bool) -> str:
        """Say both. After a choice among models, the other models have been tried already."""
        cure = LOOK_AT_THE_DATA if was_chosen and self.cure else self.cure
        return f"{self.problem} {cure}".strip()
