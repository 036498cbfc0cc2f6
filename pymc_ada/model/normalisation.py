"""Whether a model's prior integrates to one, as its evidence needs."""

import contextlib
import enum
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import (
    current_value,
    draws_in,
    family_of,
    has_dims,
    lowered,
    quick_function,
    with_generator_inputs,
    without_dims,
)

_IMPROPER = ("Flat", "HalfFlat", "ICAR")
# Each is measured in tests/test_normalisation.py, under its default transform.
_NORMALISED = """
    AsymmetricLaplace AutoRegressive Beta Cauchy ExGaussian Exponential Gamma Gumbel
    HalfCauchy HalfNormal HalfStudentT InvGamma Interpolated KroneckerNormal Kumaraswamy Laplace
    LogNormal Logistic MatrixNormal Mixture Moyal MvNormal MvStudentT Normal Pareto RandomWalk Rice
    SkewNormal SkewStudentT StudentT Triangular Truncated TruncatedNormal Uniform Wald WeibullBeta
    ZeroSumNormal LogitNormal Dirichlet StickBreakingWeights
"""
_MADE_OF_OTHERS = ("AutoRegressive", "Mixture", "RandomWalk", "Truncated")
_BOUNDS = {"Uniform": (0, 1), "Triangular": (0, 2), "TruncatedNormal": (2, 3)}  # Among parameters.
_FORWARD_DRAWS = 100  # They notice a few percent of invalid parameters, in a tenth of a second.
_EXTREME = 100  # A power of ten whose cube is about the largest float.
_NODES, _REACH = 2001, 20.0  # Of a quadrature, even in arcsinh, out to 2e8 on either side.
_NEAR_ONE = 2e-3  # Far below the standard error of any evidence.


class PriorKind(enum.IntEnum):
    """The numbers are stored in results."""

    PROPER = 0
    IMPROPER = 1
    TRANSFORMED = 2  # By a transform that cuts its support, or repeats it.
    PARTIAL = 3  # Another step samples some of its variables.
    UNKNOWN = 4  # Neither known nor measured to integrate to one.


def _own_draws(variable: Variable, model: pm.Model) -> list[Variable]:
    """List a variable's own draw, and then those of its components."""
    return draws_in([variable], [other for other in model.basic_RVs if other is not variable])


def _op_of(draw: Variable) -> Any:
    return getattr(draw.owner.op, "core_op", draw.owner.op)


def _family(draw: Variable) -> str:
    """Name a draw's distribution. That of a user's own is empty, whatever it is called."""
    kind = type(op := _op_of(draw))
    if kind.__name__ == "LogitNormal":  # PyMC's own CustomDist.
        return kind.__name__
    is_custom = any(base.__name__.startswith("Custom") for base in kind.__mro__)
    return family_of(op) * (kind.__module__.startswith(("pymc.", "pytensor.")) and not is_custom)


def _kind_of(transform: object) -> tuple[type, object]:
    """An interval's bounds come from a function, which tells a user's own from the usual ones."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)


def _is_same_bound(bound: Any, parameter: Variable) -> bool:
    if isinstance(bound, Variable) and bound in ancestors([parameter]):
        return True
    with contextlib.suppress(Exception):  # Either may be random.
        value = current_value(without_dims(bound)) if isinstance(bound, Variable) else bound
        return bool(np.all(value == current_value(without_dims(parameter))))
    return False


def _has_usual_transform(draw: Variable, transform: Any) -> bool:
    if "Circular" in type(transform).__name__:
        return False
    if not has_dims(draw):
        usual = _default_transform(draw.owner.op, draw)
        if transform is None:  # A simplex, say, then has no volume.
            return usual is None or draw.owner.op.ndim_supp == 0
        return _kind_of(transform) == _kind_of(usual)
    # pymc.dims has transforms of its own, with the same names.
    if transform is None:
        return _family(draw) not in ("Dirichlet", "ZeroSumNormal")
    if transform.name == "interval":
        parameters = draw.owner.inputs[1 + len(draw.owner.op.extra_dims) :]
        bounds = zip((transform.lower, transform.upper), _BOUNDS.get(_family(draw), ()))
        found = [_is_same_bound(bound, parameters[place]) for bound, place in bounds]
        return bool(found) and all(found)
    with contextlib.suppress(Exception):  # Some defaults need a tensor's own graph.
        return bool(transform.name == _default_transform(_op_of(draw), draw).name)
    return (transform.name, _family(draw)) == ("zerosum", "ZeroSumNormal")


def _is_measured_to_one(variable: Variable, model: pm.Model) -> bool:
    """Check by quadrature that the prior of one independent number integrates to 1."""
    value, start = model.rvs_to_values[variable], model.initial_point(random_seed=0)
    [logp] = lowered(list(map(without_dims, model.logp([variable], sum=False))))
    centre, others = start[value.name], set(model.value_vars) - {value}
    if centre.size > 1 or not others.isdisjoint(ancestors([logp])):
        return False
    nodes, function = np.linspace(-_REACH, _REACH, _NODES), quick_function([value], logp.sum())
    densities = np.zeros(_NODES)
    for k, node in enumerate(nodes):
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            densities[k] = np.exp(function(np.asarray(centre + np.sinh(node), centre.dtype)))
    return (
        abs(float(np.trapezoid(np.nan_to_num(densities) * np.cosh(nodes), nodes)) - 1) < _NEAR_ONE
    )


def _kind_of_variable(variable: Variable, model: pm.Model) -> PriorKind:
    draws = _own_draws(variable, model)
    families = list(map(_family, draws))
    if any(family in _IMPROPER for family in families):
        return PriorKind.IMPROPER
    is_known = len(draws) == 1 or (bool(draws) and families[0] in _MADE_OF_OTHERS)
    is_known = is_known and set(families) <= set(_NORMALISED.split())
    has_usual = bool(draws) and _has_usual_transform(draws[0], model.rvs_to_transforms[variable])
    if is_known and has_usual:
        return PriorKind.PROPER
    with contextlib.suppress(Exception):  # No run may depend on this.
        if _is_measured_to_one(variable, model):
            return PriorKind.PROPER
    is_transformed = not has_usual and model.rvs_to_transforms[variable] is not None
    return PriorKind.TRANSFORMED if is_transformed else PriorKind.UNKNOWN


def _has_valid_parameters(variables: Sequence[Variable]) -> bool:
    """A scale that is itself normal, say, loses the mass where it is negative."""
    free = set(variables)
    children = [v for v in variables if not free.isdisjoint(ancestors(v.owner.inputs))]
    if not children:
        return True
    roots = [without_dims(v) for v in variables if v not in children]
    try:
        logps = [without_dims(pm.logp(v, v, warn_rvs=False)) for v in children]
        inputs, graphs = with_generator_inputs(lowered([*roots, *logps]))
        rng = np.random.default_rng(0)
        first, whole = quick_function(inputs, graphs[: len(roots)]), quick_function(inputs, graphs)
        with np.errstate(all="ignore"):
            for generators in (rng.spawn(len(inputs)) for _ in range(_FORWARD_DRAWS)):
                # A very vague prior's draws can underflow, which makes no parameter invalid.
                if all((abs(np.log10(abs(x))) < _EXTREME).all() for x in first(*generators)):
                    whole(*generators)  # Its checks raise an error.
    except Exception:
        return False
    return True


def prior_kind(model: pm.Model, is_partial: bool, left_out: Collection[str] = ()) -> PriorKind:
    """The densities of variables that are `left_out` count as likelihood."""
    variables = [variable for variable in model.free_RVs if variable.name not in left_out]
    if is_partial:
        draws = (draw for v in model.free_RVs for draw in _own_draws(v, model))
        is_improper = any(_family(draw) in _IMPROPER for draw in draws)
        return PriorKind.IMPROPER if is_improper else PriorKind.PARTIAL
    kinds = {_kind_of_variable(variable, model) for variable in variables}
    if flawed := kinds - {PriorKind.PROPER}:
        return min(flawed)
    return PriorKind.PROPER if _has_valid_parameters(variables) else PriorKind.UNKNOWN
