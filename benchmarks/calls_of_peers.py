"""PyVBMC, GPry and nautilus on the problems of calls.py: calls, errors and own CPU time.

Two of them need a box, and several of the priors are flat or vague. So each is given the posterior
on the unconstrained scale, in a box of 20 posterior sds whose centre is within 2 sds of the mean.
That spares them the search, which is most of our own cost.
"""

import argparse

import calls
import numpy as np
import xarray
from measures import errors, sample
from peer_process import Peer
from timing import table

import pymc_ada as ada

BOX_WIDTH, BOX_SHIFT = 20.0, 2.0  # In posterior sds.
MOST_SECONDS = 600
MOST_PARAMETERS = {"pyvbmc": 20, "gpry": 20, "nautilus": np.inf}  # By their own documentation.


class BoxedPosterior:
    """The log posterior as a function on the unit cube."""

    def __init__(self, model, seed):
        self._model, self._logp = model, model.compile_logp()
        self._shapes = {name: value.shape for name, value in model.initial_point().items()}
        kept = {"idata_kwargs": {"include_transformed": True}, "chains": 4}
        posterior = sample(model, ada.DA(model=model), seed, **kept)["posterior"]
        draws = np.hstack([posterior[name].values.reshape(4000, -1) for name in self._shapes])
        self.dim, sds = draws.shape[1], draws.std(0)
        shift = np.random.default_rng(seed).uniform(-BOX_SHIFT, BOX_SHIFT, self.dim)
        self._widths = BOX_WIDTH * sds
        self._corner = draws.mean(0) + shift * sds - self._widths / 2

    def _point(self, unit):
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = np.split(self._corner + unit * self._widths, ends[:-1])
        return {name: x.reshape(shape) for (name, shape), x in zip(self._shapes.items(), parts)}

    def __call__(self, unit):
        return np.nan_to_num(self._logp(self._point(unit)), nan=-np.inf, neginf=-np.inf)

    def result_of(self, units):
        """As much of a result of `pm.sample` as `calls.problem` scores."""
        model = self._model
        values = model.replace_rvs_by_values(model.free_RVs)
        natural = model.compile_fn(values, inputs=model.value_vars, on_unused_input="ignore")
        columns = zip(*(natural(self._point(np.array(unit))) for unit in units))
        draws = {v.name: np.array(column)[None] for v, column in zip(model.free_RVs, columns)}
        return {"posterior": {name: xarray.DataArray(x) for name, x in draws.items()}}


def compare(peer, name, tools, seed):
    model, counter, scored = calls.problem(name)
    posterior, rows = BoxedPosterior(model, seed), {}
    for tool in (tool for tool in tools if posterior.dim <= MOST_PARAMETERS[tool]):
        counter.calls = 0
        _, (outcome, seconds) = peer(
            f"with_{tool}", posterior, dim=posterior.dim, seed=seed, seconds=MOST_SECONDS
        )
        failed = isinstance(outcome, str)
        rows[tool] = {"calls": counter.calls, "own seconds": seconds}
        rows[tool] |= (
            {"failure": outcome} if failed else errors(*scored(posterior.result_of(outcome)))
        )
    table(name, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=calls.SCORED)
    parser.add_argument("--tools", nargs="+", default=list(MOST_PARAMETERS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    frugal = Peer("frugal")
    for problem in args.problems:
        compare(frugal, problem, args.tools, args.seed)
