"""An order of the particles in which neighbours are close, in linear time.

Neighbours then get noise that differs, so the cloud spreads evenly, as in sequential QMC. Any
order leaves the estimate unbiased, so a counting sort into about one cell a particle will do.
Several components are walked in a serpentine, which is much cheaper than a Hilbert curve.
"""

import math

import numpy as np

from pymc_ada.compiler.native import add_in_any_order, jit, select, stack_array
from pymc_ada.filtering.arrays import Workspace

MOST_ORDERED = 4  # Components. With more, neighbours in any order are hardly close.
_SCALES = 2 * MOST_ORDERED
_SPREAD = 1.0  # In mean absolute deviations: a normal cloud then fills the cells about evenly.
_LARGEST = 1e150  # Anything beyond it, or NaN, is left out of the scale.


@jit
def _centre_and_spread(values: np.ndarray, weights: np.ndarray, count: int) -> tuple[float, float]:
    """Measure the cloud by weight, so that cells are finest where resampling puts the particles."""
    total = moment = distance = 0.0
    for i in range(count):
        total = add_in_any_order(total, weights[i])
        value = select(abs(values[i]) < _LARGEST, values[i], 0.0)
        moment = add_in_any_order(moment, weights[i] * value)
    centre = moment / total
    for i in range(count):
        gap = select(abs(values[i]) < _LARGEST, abs(values[i] - centre), 0.0)
        distance = add_in_any_order(distance, weights[i] * gap)
    return centre, _SPREAD * distance / total


@jit
def _subdivide(
    keys: np.ndarray, values: np.ndarray, centre: float, spread: float, cells: float, count: int
) -> None:
    """Cut each cell into `cells` along one more component, every other one backwards."""
    half, scale = 0.5 * cells, 1 / spread
    for i in range(count):
        t = (values[i] - centre) * scale
        t = select(abs(t) < _LARGEST, t, math.copysign(_LARGEST, t))
        cell = np.floor(half + (half - 1e-3) * t / (1.0 + abs(t)))
        is_odd = np.floor(0.5 * keys[i]) < 0.5 * keys[i]
        keys[i] = keys[i] * cells + select(is_odd, cells - 1.0 - cell, cell)


@jit
def _counting_sort(keys: np.ndarray, cells: int, work: Workspace) -> None:
    n, order, ranks = work.size, work.indices[0], work.indices[1]
    places, starts = work.indices[2], work.indices[3]
    for cell in range(cells):
        starts[cell] = 0
    for i in range(n):
        places[i] = np.int32(keys[i])
    for i in range(n):
        place = places[i]
        ranks[i] = rank = starts[place]
        starts[place] = rank + 1
    running = np.uint32(0)
    for cell in range(cells):
        running, starts[cell] = np.uint32(running + starts[cell]), running
    for i in range(n):
        order[np.uint32(starts[places[i]] + ranks[i])] = i


@jit
def find_order(cloud: np.ndarray, rows: np.ndarray, work: Workspace) -> None:
    """Leave their numbers in `work.indices[0]`. Components that do not vary take no part."""
    n, keys, scales, axes = work.size, work.spare[0], stack_array(_SCALES), 0
    for k in range(len(rows)):
        scales[2 * k], scales[2 * k + 1] = _centre_and_spread(cloud[rows[k]], work.weights, n)
        axes += 1 / _LARGEST < scales[2 * k + 1] < np.inf
    for i in range(n):
        keys[i] = 0.0
    cells = 1
    for k in range(len(rows)):
        if 1 / _LARGEST < scales[2 * k + 1] < np.inf:
            each = max(int((n / cells) ** (1 / axes)), 1)
            _subdivide(keys, cloud[rows[k]], scales[2 * k], scales[2 * k + 1], float(each), n)
            cells, axes = cells * each, axes - 1
    _counting_sort(keys, cells, work)
