"""The Euler-multinomial draw of compartment models."""

import functools
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_ada.compiler.graph_tools import without_dims


class _ByRoute(TensorVariable):
    """PyTensor unpacks only a vector, and the exits of a vector compartment are a matrix."""

    def __iter__(self) -> Iterator[Variable]:
        return (self[route] for route in range(self.type.shape[0]))


def _number(value: Any) -> Variable:
    value = without_dims(value)
    if isinstance(value, list | tuple):
        return pt.stack(list(map(_number, value)))
    # PyTensor would store a plain 0.5 as float32.
    return pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value))


def _routes(rates: Any) -> list[Variable]:
    if isinstance(rates, Iterator | ValuesView) or getattr(rates, "dtype", None) == np.dtype(
        object
    ):
        rates = list(rates)
    if not isinstance(rates, list | tuple):
        rates = _number(rates)
        if not rates.ndim:
            raise TypeError(f"rates={rates} has no routes: pass a list, with one rate for each.")
        try:
            rates = [
                rates[k] for k in range(pt.get_vector_length(rates.T[(0,) * (rates.ndim - 1)]))
            ]
        except ValueError:
            raise TypeError(
                f"rates={rates} has a length that is not known yet: pass a list, such as "
                "[rates[0], rates[1]]."
            ) from None
    if not rates:
        raise ValueError("rates=[] is not allowed: pass at least one rate.")
    return [_number(rate).astype("float64") for rate in rates]


def _sums_from_each(weights: list[Variable]) -> list[Variable]:
    sums = [weights[-1]]
    for weight in weights[-2::-1]:
        sums.insert(0, weight + sums[0])
    return sums


def competing_exits(n: Any, rates: Any, dt: Any) -> Any:
    """Draw how many of `n` individuals leave by each route within a step of length `dt`.

    Each leaves with probability 1 - exp(-dt * sum(rates)), by a route chosen in proportion to its
    rate. So the exits never exceed `n`, as separate binomial draws can.

    Parameters
    ----------
    n
        A whole number, or a vector of them, such as a compartment by age group.
    rates
        A list or a dict with one rate for each route, or an array with the routes on its first
        axis. Each rate broadcasts against `n`. Infinite rates share all of `n` equally.
    dt
        The step's length, as `transition` gets it.

    Returns
    -------
    TensorVariable or dict
        The counts, with the routes on the first axis; or a dict of them, for a dict of rates.
    """
    if isinstance(rates, Mapping):
        return dict(zip(rates, competing_exits(n, list(rates.values()), dt)))
    routes, n, dt = _routes(rates), _number(n), _number(dt)
    total = _sums_from_each(routes)[0]
    chance = -pt.expm1(-pt.switch(pt.eq(dt, 0), 0.0, total * dt))
    least = functools.reduce(pt.minimum, routes)  # A negative one must not hide in the sum.
    left = pm.Binomial.dist(n, pt.switch(least >= 0, chance, least))
    weights = [pt.switch(pt.isinf(total), pt.switch(pt.isinf(r), 1.0, 0.0), r) for r in routes]
    exits = []
    for weight, rest in zip(weights[:-1], _sums_from_each(weights)):
        exits.append(pm.Binomial.dist(left, pt.switch(rest > 0, weight / rest, 0.0)))
        left = left - exits[-1]
    stacked = pt.stack([*exits, left])
    stacked.__class__ = _ByRoute
    return stacked
