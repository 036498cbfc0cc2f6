"""How well the chains of any result have mixed."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_ada.compat import arviz
from pymc_ada.results.draws import as_declared, components
from pymc_ada.results.format import MARK, ORIGIN
from pymc_ada.results.reading import recorded_points

_MOST_SCALARS = 1200  # Any step's parameters. Long Deterministics would take minutes.
_LEAST_ESS = 100  # For each chain, as in PyMC. Below it, neither R-hat nor the ESS itself is sure.
_MARGINAL_R_HAT, _LARGEST_R_HAT = 1.01, 1.05  # PyMC's limit, and what chance does not reach.
_FEWEST_DRAWS = 4  # For ArviZ.


class Mixing(NamedTuple):
    ess: float
    r_hat: float
    label: str  # Of the parameter that is worst.
    chains: int = 1

    @property
    def is_good(self) -> bool:
        return self.ess >= _LEAST_ESS * self.chains and self.r_hat <= _LARGEST_R_HAT

    @property
    def is_marginal(self) -> bool:
        """Say whether R-hat is over PyMC's limit, which it applies to several chains."""
        return self.chains > 1 and self.r_hat > _MARGINAL_R_HAT

    def __str__(self) -> str:
        r_hat = f" and an R-hat of {self.r_hat:.3f}" * (_MARGINAL_R_HAT < self.r_hat < np.inf)
        return f"{self.label} has an effective sample size of {self.ess:.0f}{r_hat}"


def _smallest_variables(posterior: xr.Dataset) -> list[str]:
    sizes = {
        str(name): array[0, 0].size
        for name, array in posterior.items()
        if MARK not in array.attrs and array.dtype.kind in "fiub"
    }
    names = sorted(sizes, key=sizes.__getitem__)
    totals = np.cumsum([sizes[name] for name in names])
    return names[: max(1, int(np.sum(totals <= _MOST_SCALARS)))]


def mixing_of(posterior: xr.Dataset) -> Mixing:
    return _worst(components(posterior, _smallest_variables(posterior)))


def mixing_of_step(stats: xr.Dataset) -> Mixing:
    """Judge the variables that a step sampled, which the posterior may leave out."""
    labels, points = recorded_points(stats, ORIGIN)
    by_chain = points.T.reshape(-1, *stats["route"].shape)
    return _worst(dict(zip(map(as_declared, labels), by_chain)))


def _worst(scalars: dict[str, np.ndarray]) -> Mixing:
    """A constant is a Deterministic, unless nothing moved at all."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for label, x in scalars.items():
            if x.shape[1] >= _FEWEST_DRAWS and np.ptp(x) > 0:
                half = x.shape[1] // 2  # ArviZ gives one chain no R-hat.
                r_hat = arviz().rhat(x if len(x) > 1 else x[0, : 2 * half].reshape(2, half))
                ess, r_hat = np.nan_to_num([arviz().ess(x), r_hat], posinf=np.inf).tolist()
                found.append(Mixing(ess, r_hat, label, len(x)))
    nothing = Mixing(1.0, np.inf, next(iter(scalars), "the run"))
    return min(
        found,
        key=lambda mixing: (mixing.is_good, not mixing.is_marginal, mixing.ess),
        default=nothing,
    )
