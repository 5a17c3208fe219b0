"""Counts that are independent given a latent field."""

from typing import Any

from skewfield.errors import InputError
from skewfield.numerics.jit import Array
from skewfield.responses.latent_family import LatentFamily, refuse_rows
from skewfield.responses.new_rows import NewCount
from skewfield.responses.rows import Rows


class CountFamily(LatentFamily):
    """Whole numbers with the mean size · rate(η). `LatentFamily` says what a subclass needs."""

    kind = "counts"
    is_whole = True
    new_row = NewCount

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        refuse_rows(y < 0, labels, "Counts cannot be negative")
        refuse_rows(y % 1 != 0, labels, "Counts must be whole numbers, not rates or proportions")

    def check_informative(self, rows: Rows, column: str) -> None:
        if not rows.y.any():
            raise InputError(
                f"Every count in {column!r} is zero, so the data can only bound the rate from "
                "above and say nothing about where it is higher."
            )

    def empirical_predictor(self, rows: Rows) -> Array:
        return self.link((rows.y + 0.5) / (rows.sizes + (self.size_name == "trials")))

    def below(self, y: Array, up_to: Array, rows_cdf: Any) -> Array:
        return rows_cdf(y - 1)
