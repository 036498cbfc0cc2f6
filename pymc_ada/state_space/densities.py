"""The log-density of one draw, or of one expression that cannot be inverted, from PyMC."""

import functools
import math
import operator
import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_ada.compiler.graph_tools import (
    draws_in,
    fold_static_shape,
    is_draw,
    is_float,
    is_tensor,
    op_name,
    rebuild,
    shape_of,
)
from pymc_ada.state_space.distributions import (
    ROUNDINGS,
    atoms,
    components,
    family,
    is_discrete,
    is_multivariate,
    is_random,
    maximum_as_clip,
    nearest_draws,
    random_operands,
)
from pymc_ada.state_space.intervals import COMPARISONS, as_coarsened, log_mass
from pymc_ada.state_space.normal_mass import log_truncated_normal

# The operations that PyMC scores rightly whatever the distribution beneath them.
_KEEPING_ATOMS = ("Switch", "Clip", "Invert", "Identity")
_REARRANGING = ("DimShuffle", "MakeVector", "Join", "SpecifyShape")
_DISCONTINUOUS = (*COMPARISONS, *ROUNDINGS, "IntDiv", "Mod", "Sign", "Trunc")


class NoDensityError(Exception):
    """The message says why, as a clause."""


def checks_to_minus_infinity(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if not isinstance(node.op, CheckParameterValue):
        return None
    holds = functools.reduce(operator.and_, (pt.as_tensor(c).astype(bool) for c in inputs[1:]))
    return [pt.switch(holds, inputs[0], -np.inf)]


def _is_elementwise(variable: Variable) -> bool:
    return isinstance(variable.owner.op, pt.elemwise.Elemwise)


def has_independent_elements(source: Variable) -> bool:
    if is_draw(source):
        return not is_multivariate(source)
    is_plain = _is_elementwise(source) or op_name(source.owner) in _REARRANGING
    return is_plain and all(map(has_independent_elements, random_operands(source)))


def has_marginals(source: Variable) -> bool:
    """Whether some of its elements can be scored without the others."""
    is_known = family(source) in ("MvNormal", "Multinomial") and source.ndim == 1
    return is_known or math.prod(shape_of(source)) == 1 or has_independent_elements(source)


def _check_derivable(variable: Variable, transformed: bool = False) -> None:
    """Refuse the expressions for which PyMC is known to return another one's density."""
    if transformed and is_float(variable) and (is_discrete(variable) or atoms(variable)):
        raise NoDensityError("a discrete or censored value is transformed in a way not invertible")
    if is_draw(variable):
        return
    name, operands = op_name(variable.owner), random_operands(variable)
    if name in COMPARISONS and is_discrete(operands[0]):
        raise NoDensityError("a discrete value is compared inside a larger expression")
    if name == "Switch" and not is_discrete(variable) and atoms(variable):
        raise NoDensityError("a draw decides whether it is itself replaced by a constant")
    elementwise = _is_elementwise(variable)
    if not elementwise and len(draws := [d for v in operands for d in nearest_draws(v)]) > 1:
        if len(set(draws)) < len(draws):
            raise NoDensityError(f"one draw enters {name} twice")
    for operand in operands:
        if name == "Alloc" or (elementwise and shape_of(operand) != shape_of(variable)):
            raise NoDensityError("one draw is broadcast over several values")
        if elementwise and shape_of(operand) and not has_independent_elements(operand):
            raise NoDensityError(f"{name} is applied to a multivariate draw")
        changes = name not in _KEEPING_ATOMS and (elementwise or is_float(variable))
        changes &= name not in _REARRANGING and "Subtensor" not in name
        if changes and is_float(variable) and is_discrete(operand):
            raise NoDensityError(f"{name} makes fractions of a discrete draw")
        _check_derivable(operand, transformed or changes)


def _thresholds(source: Variable, own: Sequence[Variable]) -> list[Variable]:
    """Find a draw's comparisons and roundings of parameters, which must not be rewritten.

    Otherwise x / 10 > 0.3 would be true at 3.
    """
    found = []
    for variable in ancestors([source]):
        if variable.owner and op_name(variable.owner) in _DISCONTINUOUS:
            inputs = list(ancestors([variable]))
            varies = any(v.owner is None and not isinstance(v, Constant) for v in inputs)
            if varies and set(own).isdisjoint(inputs):
                found.append(variable)
    return found


def _pymc_logp(source: Variable, value: Variable) -> Variable:
    """Draws in its parameters are hidden from PyMC, which would copy them and so draw anew."""
    own = nearest_draws(source)
    for draw in own:
        own += components(draw)
    hidden = {draw: draw.type() for draw in draws_in([source]) if draw not in own}
    if any(draw in own for draw in draws_in(list(hidden))):
        raise NoDensityError("one draw depends on another inside an expression")
    hidden |= {variable: variable.type() for variable in _thresholds(source, own)}
    [dist] = rebuild([source], hidden)
    if not is_draw(dist):
        [dist] = rebuild([dist], {}, maximum_as_clip)
    if coarsened := as_coarsened(dist):
        if not has_independent_elements(coarsened.base):
            raise NoDensityError("a multivariate draw is rounded, clipped or compared")
        _check_derivable(coarsened.base, transformed=True)
    else:
        _check_derivable(dist)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "RandomVariables .* were found")
            if coarsened:
                logp = log_mass(coarsened, value)
            else:
                logp = pm.logp(dist, value.astype(dist.dtype), warn_rvs=False)
    except (NotImplementedError, RuntimeError) as error:
        raise NoDensityError(f"PyMC knows none ({str(error).splitlines()[0]})") from error
    [logp] = rebuild([logp], {}, fold_static_shape)
    if not is_draw(source) and is_random(logp):
        raise NoDensityError("one value is made of several draws")
    [logp] = rebuild([logp], {}, checks_to_minus_infinity)
    return rebuild([logp], {symbol: draw for draw, symbol in hidden.items()})[0]


def _with_atoms_first(mixture: Variable, value: Variable, logp: Variable) -> Variable:
    """PyMC adds the mass of a DiracDelta to the density of the others, which counts for nothing."""
    weights = mixture.owner.inputs[1]
    hits = [
        (pt.eq(value, component.owner.inputs[-1]), weights[..., k])
        for k, component in enumerate(components(mixture))
        if family(component) == "DiracDelta"
    ]
    if not hits or is_multivariate(mixture):
        return logp
    mass = sum(is_hit * weight for is_hit, weight in hits)
    return pt.switch(functools.reduce(operator.or_, (h for h, _ in hits)), pt.log(mass), logp)


def _logp(source: Variable, value: Variable) -> Variable:
    if family(source) == "TruncatedNormal":
        logp = log_truncated_normal(value, *source.owner.op.dist_params(source.owner))
    else:
        logp = _pymc_logp(source, value)
    if not is_draw(source):
        return logp
    params = [v for v in source.owner.inputs if is_tensor(v) and v not in components(source)]
    if family(source) == "NegBinomial":
        # A mean of zero is a point mass at zero, which PyMC treats as invalid.
        size, p = params[-2:]
        logp = pt.switch(pt.eq(p, 1) & (size > 0), pt.switch(pt.eq(value, 0), 0.0, -np.inf), logp)
    if "Mixture" in family(source) and not is_discrete(source):
        logp = _with_atoms_first(source, value, logp)
    # A NaN parameter fails PyMC's checks too, and must not pass for a weight of zero.
    is_plain = isinstance(source.owner.op, RandomVariable) and not is_multivariate(source)
    for param in params + [v for part in components(source) for v in part.owner.inputs]:
        if is_tensor(param) and is_float(param) and not is_draw(param):
            broken = pt.isnan(param)
            each = is_plain and param.ndim <= logp.ndim and not any(source.owner.op.ndims_params)
            logp = pt.switch(broken if each else broken.any(), np.nan, logp)
    return logp


def _marginal_normal_logp(params: Sequence[Variable], value: Variable, seen: Variable) -> Variable:
    """Missing components are made independent standard normals at zero, then taken out."""
    mean, covariance = params
    identity = np.eye(value.type.shape[0])
    covariance = pt.switch(seen[:, None] & seen[None, :], covariance, identity)
    marginal = pm.MvNormal.dist(pt.switch(seen, mean, 0.0), cov=covariance)
    return _logp(marginal, value) + 0.5 * math.log(2 * math.pi) * (~seen).sum()


def _marginal_multinomial_logp(
    params: Sequence[Variable], value: Variable, seen: Variable
) -> Variable:
    """Missing categories are merged into one, which holds the rest of the total."""
    n, p = params
    merged = pt.concatenate([pt.switch(seen, p, 0.0), pt.switch(seen, 0.0, p).sum(keepdims=True)])
    rest = n - value.sum()
    logp = _logp(pm.Multinomial.dist(n, merged), pt.concatenate([value, rest[None]]))
    return pt.switch((rest < 0) | (value < 0).any(), -np.inf, logp)


def log_density(source: Variable, value: Variable, seen: Variable) -> Variable:
    """Score the elements that are `seen`. Without `has_marginals`, those must be all or none."""
    value = pt.switch(seen, value, 0.0)
    if source.ndim == 1 and family(source) in ("MvNormal", "Multinomial"):
        is_normal = family(source) == "MvNormal"
        marginal = _marginal_normal_logp if is_normal else _marginal_multinomial_logp
        return marginal(source.owner.op.dist_params(source.owner), value, seen)
    logp = _logp(source, value)
    if has_independent_elements(source) and shape_of(logp) == shape_of(source):
        return pt.switch(seen, logp, 0.0).sum()
    return pt.switch(seen.any(), logp.sum(), 0.0)
