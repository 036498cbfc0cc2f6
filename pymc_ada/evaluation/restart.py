"""The end of one ascent of the search, as results and checkpoints store it."""

from typing import NamedTuple

import numpy as np


class Restart(NamedTuple):
    """The local optimum at which one ascent ended."""

    point: np.ndarray
    log_posterior: float
