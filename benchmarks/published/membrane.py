"""Aristoff and Bangerth (2023): a membrane's stiffness in 8 x 8 patches, from 169 deflections.

The solver has bilinear elements on a 32 x 32 mesh.
"""

import functools

import numpy as np
import pandas as pd
import pymc as pm
from data_folder import data_file
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.spatial.distance import cdist

from published.problem import Problem

CELLS, INNER = 32, 31
ELEMENT = np.array([[4, -1, -2, -1], [-1, 4, -1, -2], [-2, -1, 4, -1], [-1, -2, -1, 4]]) / 6
HATS = np.maximum(0, 1 - abs(np.arange(1, 14)[:, None] / 14 * CELLS - np.arange(1, CELLS)))


@functools.cache
def membrane_bands():
    """Return the map from the patches' stiffness to the lower bands of the system's matrix."""
    entries = []
    for i, j in np.ndindex(CELLS, CELLS):
        corners = [(i, j), (i, j + 1), (i + 1, j + 1), (i + 1, j)]
        nodes = [
            (a - 1) * INNER + b - 1 if 0 < a < CELLS and 0 < b < CELLS else -1 for a, b in corners
        ]
        for p, q in np.ndindex(4, 4):
            if nodes[p] >= nodes[q] >= 0:
                entries.append(
                    (
                        ELEMENT[p, q],
                        (nodes[p] - nodes[q]) * INNER**2 + nodes[q],
                        i // 4 * 8 + j // 4,
                    )
                )
    values, rows, patches = zip(*entries)
    return sparse.csr_array((values, (rows, patches)), shape=((INNER + 2) * INNER**2, 64))


def membrane_forward(log_stiffness):
    bands = (membrane_bands() @ np.exp(log_stiffness)).reshape(INNER + 2, -1)
    try:
        deflection = solveh_banded(bands, np.full(INNER**2, 10 / CELLS**2), lower=True)
    except ValueError:  # Not finite, or not positive definite.
        return np.full(len(HATS) ** 2, np.nan)
    return (HATS @ deflection.reshape(INNER, INNER) @ HATS.T).T.ravel()


def membrane():
    """The published problem, whose patches are independent under the prior."""
    y = np.array(pd.read_csv(data_file("field/membrane.csv")).published)

    def build(solver):
        with pm.Model() as model:
            # The published prior is a density in the stiffness, so its log has the mean 4.
            pm.Normal("y", solver(pm.Normal("log_stiffness", 4, 2, shape=64)), 0.05, observed=y)
        return model

    return Problem(membrane_forward, build)


def smooth_membrane():
    """A variant with a Matern prior, and data that are simulated from it."""
    centres, rng = (np.mgrid[:8, :8].reshape(2, -1).T + 0.5) / 8, np.random.default_rng(1)
    gaps = cdist(centres, centres) * 3**0.5 / 0.3
    root = np.linalg.cholesky(0.5**2 * (1 + gaps) * np.exp(-gaps))
    y = rng.normal(membrane_forward(root @ rng.standard_normal(64)), 0.02).round(5)

    def build(solver):
        with pm.Model() as model:
            pm.Normal("y", solver(root @ pm.Normal("z", shape=64)), 0.02, observed=y)
        return model

    return Problem(membrane_forward, build)
