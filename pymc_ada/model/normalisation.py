"""Whether a model's prior integrates to one, as its evidence needs."""

import enum

import pymc as pm
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.graph_tools import family_of, is_draw

_IMPROPER = ("Flat", "HalfFlat", "ICAR")


class PriorKind(enum.IntEnum):
    """The numbers are stored in results."""

    PROPER = 0
    IMPROPER = 1
    TRANSFORMED = 2  # By a transform that cuts its support, or repeats it.
    PARTIAL = 3  # Another step samples some of its variables.


def _is_improper(variable: Variable) -> bool:
    families = (family_of(v.owner.op) for v in ancestors([variable]) if is_draw(v))
    return any(family in _IMPROPER for family in families)


def _kind_of(transform: object) -> tuple[type, object]:
    """An interval's bounds come from a function, which tells a user's own from the usual ones."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)


def _is_transformed(variable: Variable, transform: object) -> bool:
    if transform is None:
        return False
    usual = _default_transform(variable.owner.op, variable)
    return _kind_of(transform) != _kind_of(usual) or "Circular" in type(transform).__name__


def prior_kind(model: pm.Model, is_partial: bool) -> PriorKind:
    if any(map(_is_improper, model.free_RVs)):
        return PriorKind.IMPROPER
    if is_partial:
        return PriorKind.PARTIAL
    if any(_is_transformed(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs):
        return PriorKind.TRANSFORMED
    return PriorKind.PROPER
