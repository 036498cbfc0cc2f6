"""What the figures have in common."""

import math
from typing import Any

COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
]  # Okabe-Ito.
_MOST_PANELS = 40
_INCHES_PER_LETTER, _INCHES_PER_MARKER = 0.075, 0.65  # Of a legend, in the default font.


def panels(
    count: int, columns: int = 4, size: tuple[float, float] = (3.1, 2.5), **options: Any
) -> tuple[Any, list[Any]]:
    # Importing pyplot takes half a second, which a script that only samples should not pay.
    import matplotlib.pyplot as plt

    if count > _MOST_PANELS:
        raise ValueError(
            f"The figure would have {count} panels: choose at most {_MOST_PANELS} with var_names=."
        )
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figsize = max(size[0] * columns, 4.5), size[1] * rows + 0.4
    figure, grid = plt.subplots(
        rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def shared_legend(figure: Any) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    inches = _INCHES_PER_LETTER * max(map(len, entries), default=0) + _INCHES_PER_MARKER
    columns = min(len(entries), max(1, int(figure.get_figwidth() / inches)))
    figure.legend(
        entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False
    )
