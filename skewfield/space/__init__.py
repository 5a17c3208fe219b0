"""Where sites lie and how far apart they are, with one file for each kind of distance."""

from skewfield.space.direction import Direction
from skewfield.space.metric import Metric
from skewfield.space.sites import (
    MAX_DENSE_SITES,
    Sites,
    distances_within,
    distinct_rows,
    repeated_rows,
)
from skewfield.space.sphere import on_sphere
from skewfield.space.time import NoTime, Time
