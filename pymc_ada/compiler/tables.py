"""Searching a sorted table from a kernel, which has no runtime and so cannot use NumPy's."""

from typing import Any

from pymc_ada.compiler.native import inlined


@inlined
def position_in(values: Any, first: float, count: float, value: float, is_right: float) -> int:
    """Search as `np.searchsorted` does, in `count` values from `first` on."""
    low, high = 0, int(count)
    while low < high:
        middle = (low + high) // 2
        entry = values[int(first) + middle]
        if not (value < entry if is_right else value <= entry):
            low = middle + 1
        else:
            high = middle
    return low
