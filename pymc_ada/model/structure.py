"""Reading from a model what each expensive term depends on."""

import contextlib
import itertools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_ada.compiler.expressions import UnsupportedError, as_unsupported
from pymc_ada.compiler.graph_tools import lowered, rebuild
from pymc_ada.compiler.stabilise import stabilised
from pymc_ada.evaluation.likelihood import Arguments
from pymc_ada.likelihoods.densities import checks_to_minus_infinity
from pymc_ada.model.gradients import GraphFunction, Layout, as_tape
from pymc_ada.model.split import ModelSplit
from pymc_ada.surrogates.term_inputs import MOST_INPUTS, Differentiable, TermInputs, examine

_log = logging.getLogger("pymc.ada")


@as_unsupported("its arithmetic")
def kernel_graph(log_prior: Variable) -> Variable:
    """Ready to be translated."""
    return stabilised(rebuild(lowered([log_prior]), {}, checks_to_minus_infinity))[0]


def _summaries(model: pm.Model, split: ModelSplit) -> list[Variable]:
    """The Deterministics that a lone term may depend on, though it is handed their ingredients."""
    if len(split.inputs_of_terms) > 1 or split.likelihood().noisy:
        return []
    needed, graphs = split.inputs_of(split.arguments), model.deterministics
    graphs = model.replace_rvs_by_values(graphs) if graphs else []
    return [graph for graph in graphs if needed and split.inputs_of([graph]) == needed]


def _log_prior(split: ModelSplit, layout: Layout) -> Differentiable:
    try:
        return as_tape([kernel_graph(split.cheap)], layout)[0]
    except UnsupportedError as reason:
        _log.info(f"The prior runs through PyTensor, as there is no compiled form of {reason}.")
    function = GraphFunction("the prior", [split.cheap], layout)
    function.prepare()
    return function


class Structure:
    """Examined when it is first needed, and again after pm.set_data."""

    def __init__(
        self,
        model: pm.Model,
        split: ModelSplit,
        layout: Layout,
        log_prior: Callable[[np.ndarray], float],
        arguments: Callable[[np.ndarray], Arguments],
    ) -> None:
        self._split, self._layout, self._log_prior = split, layout, log_prior
        self._arguments, self._summaries = arguments, _summaries(model, split)
        graphs = [split.cheap, *split.arguments, *self._summaries]
        self._data = [v for v in ancestors(graphs) if isinstance(v, SharedVariable)]
        self._known: tuple[list[Any], TermInputs | None] | None = None

    def _sizes(self) -> list[int]:
        by_term = self._arguments(self._layout.centre)
        return [sum(np.size(x) * (1 + np.iscomplexobj(x)) for x in own) for own in by_term]

    def is_promising(self) -> bool:
        """Whether each term may depend on fewer numbers than the step samples."""
        dim = len(self._layout.centre)
        if self._known and self._known[1] and dim > MOST_INPUTS:
            return True
        return bool(self._summaries) or max(self._sizes()) < min(dim, MOST_INPUTS + 1)

    def inputs(self) -> TermInputs | None:
        data = [variable.get_value(borrow=True) for variable in self._data]
        if self._known is None or any(a is not b for a, b in zip(data, self._known[0])):
            self._known = data, self._examine()
        return self._known[1]

    def _examine(self) -> TermInputs | None:
        """Arguments with no compiled form may be costly. If one surrogate can serve, it must."""
        split, layout, sizes = self._split, self._layout, self._sizes()
        dim, graphs, kept = len(layout.centre), [*layout.variables, *split.arguments], []
        for graph in self._summaries:
            with contextlib.suppress(Exception):  # The step itself has no need of a Deterministic.
                kept += [graph] if as_tape([graph], layout)[1][0] < dim else []
        function: Any
        try:
            function, all_sizes = as_tape(graphs + kept, layout)
        except UnsupportedError as reason:
            if dim <= MOST_INPUTS:
                return None
            _log.info(
                f"The terms' inputs run through PyTensor, as there is no compiled form of {reason}."
            )
            function, all_sizes = GraphFunction("the terms' inputs", graphs, layout), []
        ends = np.cumsum([dim, *sizes, *all_sizes[len(graphs) :]])
        rows, count = [np.arange(*span) for span in itertools.pairwise(ends)], len(sizes)
        inputs = examine(function, rows[:count], rows[count:], self._log_prior, layout.centre)
        if inputs.largest > MOST_INPUTS:
            return inputs
        if isinstance(function, GraphFunction):
            function.prepare()
        return inputs.with_prior(_log_prior(split, layout))
