"""Draws idea.png: a sketch of delayed acceptance in one dimension."""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.55"


def likelihood(x):
    return np.exp(-0.5 * x**2 + 0.25 * np.sin(2.2 * x + 1))


def main():
    x, called = np.linspace(-3, 3, 300), np.array([-3, -1.7, -0.5, 0.9, 1.9, 3])
    spline = CubicSpline(called, np.log(likelihood(called)))

    def surrogate(at):
        return np.exp(spline(at))

    figure, panels = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
    titles = "1. Learn from a few calls", "2. Explore with no calls", "3. Check with one call"
    for axes, title in zip(panels, titles):
        axes.plot(x, likelihood(x), color=GREY, linestyle=":", label="the likelihood, unknown")
        axes.plot(x, surrogate(x), color=BLUE, label="the surrogate")
        axes.set(title=title, xlabel="parameter", xticks=[], yticks=[], ylim=(0, 1.45))
        axes.spines[["top", "right", "left"]].set_visible(False)
    panels[0].plot(called, likelihood(called), "o", color=ORANGE, label="a call", clip_on=False)

    path = np.array([-1.5, -1.1, -0.6, -0.85, -0.2, 0.3])
    points = np.column_stack([path, surrogate(path)])
    for start, end in itertools.pairwise(points):
        arrow = {"arrowstyle": "->", "color": "0.2", "connectionstyle": "arc3,rad=-0.5"}
        panels[1].annotate("", end, start, arrowprops=arrow)
    for axes in panels[1:]:
        axes.plot(*points[[0, -1]].T, "o", color=BLUE)
        axes.annotate("current", points[0], (-46, 0), textcoords="offset points")
        axes.annotate("proposal", points[-1], (14, -4), textcoords="offset points")
    end = path[-1]
    panels[2].plot([end, end], [surrogate(end), likelihood(end)], color=ORANGE)
    panels[2].plot(end, likelihood(end), "o", color=ORANGE)
    panels[2].text(end + 0.45, likelihood(end) - 0.08, "the gap decides\nwhether to accept")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(Path(__file__).with_name("idea.png"), dpi=110)


if __name__ == "__main__":
    main()
