"""Log-densities of observations and of guided moves, derived by PyMC."""

import functools
import math
import operator
import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp

from pymc_ada.compiler.graph_tools import rebuild


def draws_in(variable: Variable) -> list[Variable]:
    """The `.dist()` draws that a graph, already cut from the model, is made of."""
    return [
        v
        for v in ancestors([variable])
        if v.owner and isinstance(v.owner.op, RNGConsumerOp) and isinstance(v.type, pt.TensorType)
    ]


def family(dist: Variable) -> str:
    return type(dist.owner.op).__name__.removesuffix("RV") if dist.owner else ""


def checks_to_minus_infinity(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if not isinstance(node.op, CheckParameterValue):
        return None
    holds = functools.reduce(operator.and_, (pt.as_tensor(c).astype(bool) for c in inputs[1:]))
    return [pt.switch(holds, inputs[0], -np.inf)]


def _logp(role: str, dist: Variable, value: Variable) -> Variable:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "RandomVariables .* were found")
            logp = pm.logp(dist, value.astype(dist.dtype), warn_rvs=False)
    except (NotImplementedError, RuntimeError) as error:
        raise TypeError(
            f"PyMC cannot derive the density of what `{role}` returns ({error}). "
            "Return a single .dist() whose parameters hold the rest of the expression."
        ) from error
    [logp] = rebuild([logp], {}, checks_to_minus_infinity)
    if not isinstance(dist.owner.op, RandomVariable):
        return logp
    params = dist.owner.op.dist_params(dist.owner)
    if family(dist) == "NegBinomial":
        # A mean of zero is a point mass at zero, which PyMC treats as invalid.
        at_zero = pt.switch(pt.eq(value, 0), 0.0, -np.inf)
        logp = pt.switch(pt.eq(params[1], 1) & (params[0] > 0), at_zero, logp)
    # A NaN parameter fails PyMC's checks too, and must not pass for a weight of zero.
    for param in params:
        if param.dtype.startswith("float"):
            broken = pt.isnan(param)
            logp = pt.switch(
                broken.any() if dist.owner.op.ndim_supp or param.ndim > logp.ndim else broken,
                np.nan,
                logp,
            )
    return logp


def _marginal_normal_logp(dist: Variable, value: Variable, seen: Variable) -> Variable:
    """Missing components are made independent standard normals at zero, then taken out."""
    mean, covariance = dist.owner.op.dist_params(dist.owner)
    identity = np.eye(value.type.shape[0])
    covariance = pt.switch(seen[:, None] & seen[None, :], covariance, identity)
    marginal = pm.MvNormal.dist(pt.switch(seen, mean, 0.0), cov=covariance)
    return _logp("observation", marginal, value) + 0.5 * math.log(2 * math.pi) * (~seen).sum()


def needs_whole_rows(dist: Variable) -> bool:
    return getattr(dist.owner.op, "ndim_supp", 0) > 0 and family(dist) != "MvNormal"


def observation_density(dist: Variable, value: Variable) -> Variable:
    """The summed log-density of the entries of `value` that are not NaN."""
    seen = ~pt.isnan(value)
    filled = pt.switch(seen, value, 0.0)
    if family(dist) == "MvNormal":
        return _marginal_normal_logp(dist, filled, seen)
    logp = _logp("observation", dist, filled)
    return logp if needs_whole_rows(dist) else pt.switch(seen, logp, 0.0).sum()


def _in_dependency_order(moves: Sequence[Variable]) -> list[int]:
    def depth(k: int) -> int:
        return len(set(ancestors([moves[k]])).intersection(moves))

    return sorted(range(len(moves)), key=depth)


def _conditional_densities(
    role: str, names: Sequence[str], moves: Sequence[Variable], values: Sequence[Variable]
) -> dict[int, Variable]:
    """The log-density of each random component at `values`, given the components it uses."""
    densities: dict[int, Variable] = {}
    known: dict[Variable, Variable] = {}
    claimed: set[Variable] = set()
    for k in _in_dependency_order(moves):
        [move] = rebuild([moves[k]], known)
        if not draws_in(move):
            continue
        own = {v for v in ancestors([moves[k]], blockers=known) if v in draws_in(moves[k])}
        own -= set(known)
        densities[k] = _logp(role, move, values[k]).sum()
        if draws_in(densities[k]) or not claimed.isdisjoint(own):
            raise TypeError(
                f"With proposal=, the density of {names[k]!r} under `{role}` is needed, and it "
                "has none that can be derived. Make each random component one .dist() of its own."
            )
        claimed |= own
        known[moves[k]] = values[k]
    return densities


def guided_move(
    names: Sequence[str], transition: Sequence[Variable], proposal: Sequence[Variable]
) -> list[Variable]:
    """The proposed states, then log(transition density / proposal density) at them."""
    values = [move.type() for move in proposal]
    target = _conditional_densities("transition", names, transition, values)
    guide = _conditional_densities("proposal", names, proposal, values)
    for k, name in enumerate(names):
        discrete = {move[k].dtype.startswith("float") for move in (transition, proposal)}
        if (k in target) != (k in guide) or (k in target and len(discrete) > 1):
            raise TypeError(
                f"`proposal` and `transition` must draw {name!r} in the same way: both at "
                "random or neither, and both continuous or both discrete."
            )
    # A component that is not random follows from the drawn ones by the model's own rule.
    states = rebuild(transition, {transition[k]: values[k] for k in target})
    log_weight = sum((target[k] - guide[k] for k in target), pt.constant(np.float64(0)))
    return rebuild([*states, log_weight], {values[k]: proposal[k] for k in target})
