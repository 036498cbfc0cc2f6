"""The Op that stands for an expensive likelihood in a model's log-density."""

import logging
import sys
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_ada.compat import PythonOp
from pymc_ada.evaluation.likelihood import Likelihood, Term

_log = logging.getLogger("pymc.ada")


class Declaration(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def noisy(self) -> bool: ...

    def bind(self, fixed: Sequence[Any]) -> Term:
        """`fixed` holds the Op's inputs that are data, and None for those that vary."""


def wrong_step_message(name: str, how: str) -> str:
    return (
        f"{name!r} has a noisy likelihood, and {how}, which would give a wrong posterior. "
        "Sample every variable that it depends on with one step of pymc_ada: "
        "pm.sample(step=ada.DA()) or ada.PMCMC() (both exact), or ada.ADA()."
    )


def _calling_steps() -> tuple[BlockedStep | None, list[Any]]:
    """The step whose `step` method is running, if any, and all steps of its run.

    PyMC tells an Op nothing about its caller, and lets no step see the others.
    """
    caller, methods = None, []
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        if frame.f_code.co_name == "step":
            owner = frame.f_locals.get("self")
            if isinstance(owner, BlockedStep):
                caller = caller or owner
            elif isinstance(owner, CompoundStep):
                methods += owner.methods
    return caller, methods


def moved_later() -> set[str]:
    """The variables that other steps will move in this iteration, after the running one."""
    caller, methods = _calling_steps()
    later = methods[methods.index(caller) + 1 :] if caller in methods else []
    return {variable.name for method in later for variable in method.vars}


class LikelihoodOp(PythonOp):
    """The steps of this package take the Op apart and never run it; all else does."""

    __props__ = ("declaration",)
    _has_reported = False

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration

    def __str__(self) -> str:
        return f"Likelihood{{{self.declaration.name}}}"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = np.asarray(self._value(inputs), dtype=float)

    def _value(self, inputs: Sequence[Any]) -> float:
        name = self.declaration.name
        caller, methods = _calling_steps()
        if caller is not None:
            moved = {variable.name for variable in caller.vars}
            for method in methods:
                needs = getattr(method, "inputs_of_terms", {}).get(name)
                if needs is not None and moved.isdisjoint(needs):
                    return 0.0  # A constant to this caller, so not worth a call.
            if self.declaration.noisy:
                how = f"{type(caller).__name__} estimates it anew at each use"
                raise TypeError(wrong_step_message(name, how))
        seed = (int(np.random.default_rng().integers(2**63)),)
        if isinstance(self.declaration, Term):  # One that is bound anew would need a new process.
            estimate = Likelihood([self.declaration])([inputs], seed)
        else:
            estimate = Likelihood([self.declaration.bind(inputs)])([()], seed)
        if estimate.is_failed_call and not self._has_reported:
            self._has_reported = True
            _log.warning(f"{estimate.detail}, at {list(inputs)}. Such calls count as -inf.")
        return -np.inf if estimate.is_failed_call else estimate.value

    def no_gradient(self, inputs: list[Variable]) -> list[Variable]:
        # pm.sample asks for the gradient just before it picks a step on its own.
        if self.declaration.noisy:
            how = "a variable that it depends on was left to one of PyMC's own methods"
            raise TypeError(wrong_step_message(self.declaration.name, how))
        return [grad_not_implemented(self, k, value) for k, value in enumerate(inputs)]


def is_declared(variable: Variable) -> bool:
    """Whether it is the log-likelihood of a BlackBox or a StateSpace."""
    return variable.owner is not None and isinstance(variable.owner.op, LikelihoodOp)
