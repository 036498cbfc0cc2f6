"""All that is cheap in a model's log-density, as the algorithms take it."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import numpy as np
import pymc as pm
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.evaluation.likelihood import Arguments
from pymc_ada.model.gradients import Layout
from pymc_ada.model.graph_terms import compile_graph
from pymc_ada.model.split import ModelSplit
from pymc_ada.model.structure import Structure
from pymc_ada.surrogates.angles import UNBOUNDED, is_within
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, TermInputs

MOST_PARAMETERS = 1000  # Each has three stats a draw, and tuning factorises a matrix of them all.


def _transform_name(model: pm.Model, variable: Variable) -> str:
    return getattr(model.rvs_to_transforms[variable], "name", "")


def _is_logit(model: pm.Model, variable: Variable) -> bool:
    transform = model.rvs_to_transforms[variable]
    if isinstance(transform, IntervalTransform):
        return all(bound is not None for bound in transform.args_fn(*variable.owner.inputs))
    return _transform_name(model, variable) in ("logodds", "interval")


def _warn_if_cut(variable: Variable) -> None:
    """Warn if a circular transform leaves out part of a variable's prior."""
    if isinstance(variable.owner.op, pm.Uniform):
        bounds = [x.data for x in variable.owner.inputs[-2:] if isinstance(x, Constant)]
        if any((np.abs(bound) > math.pi + 1e-3).any() for bound in bounds):
            warnings.warn(
                f"{variable.name!r} has PyMC's circular transform, which gives values from -pi "
                "to pi only, so part of its prior is never sampled. Use -pi and pi as its bounds.",
                stacklevel=2,
            )


def _centred(model: pm.Model, variables: Sequence[Variable], sizes: Sequence[int]) -> str:
    """A sentence on the first vector whose prior has a positive variable for a scale."""
    scales = {v for v in variables if _transform_name(model, v) in ("log", "interval")}
    for variable, size in zip(variables, sizes):
        node = variable.owner
        given = node.op.dist_params(node) if hasattr(node.op, "dist_params") else node.inputs
        parents = ancestors(given[len(given) > 1 :], blockers=model.free_RVs)  # Not its location.
        if size > 2 and (names := sorted(parent.name for parent in parents if parent in scales)):
            return f"The prior of {variable.name!r} depends on {' and '.join(map(repr, names))}"
    return ""


class ModelPrior:
    """A `Prior`. Calling it gives the log-density."""

    def __init__(
        self,
        model: pm.Model,
        split: ModelSplit,
        layout: Layout,
        arguments: Callable[[np.ndarray], Arguments],
        first_context: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._layout, self.first_context = layout, first_context
        self.centre, self.window = layout.centre, UNBOUNDED
        own = [model.values_to_rvs[variable] for variable in layout.variables]
        sizes = [array.size for array in layout.arrays(layout.centre)[: len(own)]]
        self.is_logit = np.repeat([_is_logit(model, rv) for rv in own], sizes)
        self.is_integer = layout.is_integer
        self.centred = _centred(model, own, sizes)
        is_circular = [_transform_name(model, rv) == "circular" for rv in own]
        self.is_angle = np.repeat(is_circular, sizes)
        for variable in itertools.compress(own, is_circular):
            _warn_if_cut(variable)

        free = [model.values_to_rvs[variable] for variable in split.variables]
        solved = split.cut.dependents if split.cut else []
        parents = ancestors([v for rv in free if rv.name not in solved for v in rv.owner.inputs])
        self.has_context = bool(layout.others)
        self.hierarchical = self.has_context or not set(parents).isdisjoint(free)
        needed = split.inputs_of(split.arguments)
        self.foreign_inputs = [v.name for v in layout.others if v.name in needed]
        self._function = compile_graph(layout.variables + layout.others, split.cheap)
        self.structure = Structure(model, split, layout, self, arguments)

    def __call__(self, point: np.ndarray) -> float:
        if not is_within(self.window, point):
            return -math.inf
        try:
            value = float(self._function(*self._layout.arrays(point)))
        except IndexError:
            if not self.is_integer.any():
                raise
            return -math.inf  # A whole number outside its prior is used as an index.
        return value if value < math.inf else -math.inf

    def whole_inputs(self) -> TermInputs:
        return self.structure.whole_inputs(self.is_logit)

    def term_inputs(self) -> TermInputs | None:
        if self.foreign_inputs or len(self.centre) > MOST_PARAMETERS:
            return None
        if not self.structure.is_promising():
            return None
        inputs = self.structure.inputs()
        return inputs if inputs and inputs.largest <= MOST_INPUTS else None

    def solver_inputs(self) -> TermInputs | None:
        inputs = self.structure.solver_inputs()
        return inputs if inputs and inputs.prior else None

    def reset(self) -> None:
        """Forget the last chain's window of angles, before the next chain begins."""
        self.window = UNBOUNDED
