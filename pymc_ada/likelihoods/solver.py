"""Predictions computed by any Python function."""

import contextlib
import functools
import logging
import operator
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pymc_ada.compat import PythonOp, is_sampling
from pymc_ada.likelihoods.labels import Axis, Dims, axes_of
from pymc_ada.likelihoods.late_binding import Captured
from pymc_ada.likelihoods.returned import ReturnError
from pymc_ada.likelihoods.user_function import Rejection, UserFunction, declare

Shape = tuple[int | None, ...]
RANDOM_REMEDY = (
    "Make it an ada.BlackBox whose function has a parameter named `rng`, draws only from that, "
    "and returns the log of an unbiased estimate of the likelihood."
)
STOPPED_EARLY = "If a solver can stop early, as solve_ivp does, return np.nan in that case."
ONE_SHAPE = f"{STOPPED_EARLY} Otherwise make it return its values at fixed times."
_log = logging.getLogger("pymc.ada")
_REMEMBERED = 8  # Calls. A step of PyMC returns to its current point after a few proposals.
_STAND_IN = 1e-3  # For a failed call's outputs: any count can be drawn from it, and is discarded.
_NAMED_NANS = 5  # Entries. A message with more is not read.
_noted: ContextVar[tuple[set[str], set[str]] | None] = ContextVar("failed solvers", default=None)


class FailedCallError(Exception):
    """A call whose parameters are to be rejected. `partial` is a result that is NaN in part."""

    def __init__(self, message: str, partial: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.partial = partial


@contextlib.contextmanager
def noting_failures(names: set[str]) -> Iterator[set[str]]:
    """Gives those of these solvers that fail meanwhile. They return numbers, and not NaN."""
    failed: set[str] = set()
    token = _noted.set((names, failed))
    try:
        yield failed
    finally:
        _noted.reset(token)


def _source(function: UserFunction) -> str:
    batch = ", for one point of its batch," * (function.is_batched is not None)
    return f"The function of Solver {function.name!r}{batch}"


def _call(
    function: UserFunction, rows: Sequence[Sequence[Any]], rngs: Sequence[Any]
) -> list[tuple[np.ndarray, list[Axis]]]:
    return [(_numbers(x, _source(function)), axes_of(x)) for x in function.each(rows, rngs)]


def _numbers(result: Any, source: str) -> np.ndarray:
    try:
        array = np.array(result.astype(float).filled(np.nan) if np.ma.is_masked(result) else result)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind == "c":
        raise ReturnError(f"{source} returned complex numbers: stack their .real and .imag.")
    if array.dtype.kind not in "biuf":
        raise ReturnError(
            f"{source} returned {'None' if result is None else 'a ' + type(result).__name__}: "
            "return one array of numbers. Join several results with np.concatenate, and slice "
            "them apart in the model."
        )
    return array.astype(float, copy=False)


def _check_shape(array: np.ndarray, shape: Shape, source: str) -> None:
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape))
    if not fits and not (array.size and np.isnan(array).all()):
        declared = "a vector" if shape == (None,) else f"of shape {shape}"
        raise ReturnError(
            f"{source} returned an array of shape {array.shape}, but it is declared to be "
            f"{declared}. {STOPPED_EARLY} Pass shape={array.shape} to ada.Solver if that is right."
        )


def _nan_failure(array: np.ndarray) -> FailedCallError:
    if len(places := np.argwhere(np.isnan(array)).tolist()) == array.size:
        return FailedCallError("returned NaN")
    more = f" and {len(places) - _NAMED_NANS} more" * (len(places) > _NAMED_NANS)
    named = ", ".join(map(str, places[:_NAMED_NANS]))
    return FailedCallError(f"returned NaN, or a masked entry, at index {named}{more}", array)


class SolverOp(PythonOp):
    """The steps of this package call `solve`. Within a run, the Op remembers a few calls."""

    captured: Captured | None = None

    def __init__(self, function: UserFunction, shape: Shape, dims: Dims) -> None:
        self.function, self.shape, self._dims = function, shape, dims
        self._run = function.guarded(functools.partial(_call, function))
        self._latest: dict[tuple[Any, ...], np.ndarray] = {}
        self._seen_shape = shape
        self._shapes_in_run: set[Shape] = set()
        self._has_reported = False

    def __str__(self) -> str:
        return f"Solver{{{self.function.name}}}"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": {}}

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype="float64", shape=self.shape)
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [output])

    def solve(self, inputs: Sequence[Any]) -> np.ndarray:
        """Call the solver once, or raise `FailedCallError`."""
        if isinstance(outcome := self.solve_each([inputs])[0], FailedCallError):
            raise outcome
        return outcome

    def solve_each(self, rows: Sequence[Sequence[Any]]) -> list[np.ndarray | FailedCallError]:
        return list(map(self._checked, self._run(rows, [None] * len(rows))))

    def _checked(self, returned: Any) -> np.ndarray | FailedCallError:
        if isinstance(returned, Rejection):
            return FailedCallError(returned.detail)
        (array, axes), source = returned, _source(self.function)
        outcome = self._dims.aligned(array, axes, source)
        _check_shape(outcome, self.shape, source)
        if outcome.ndim == len(self.shape) and (outcome.size > 1 or not np.isnan(outcome).any()):
            self._seen_shape = outcome.shape
        if np.isnan(outcome).any():
            return _nan_failure(outcome)
        if outcome.shape not in self._shapes_in_run and is_sampling():
            self._note_shape(outcome.shape)
        return outcome

    def _note_shape(self, shape: Shape) -> None:
        """No error, since PMCMC can serve a model that uses only an adaptive solver's end."""
        if len(self._shapes_in_run) == 1:
            _log.warning(
                f"Solver {self.function.name!r} returned an array of shape {shape} after one of "
                f"shape {next(iter(self._shapes_in_run))}. Both count as valid, but only one can "
                f"be recorded or learnt. {ONE_SHAPE}"
            )
        self._shapes_in_run.add(shape)

    def begin_run(self) -> None:
        """The function may read data that have changed since the last one."""
        self._latest, self._shapes_in_run = {}, set()
        if self.captured:
            self.captured.warn_if_rebound()

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        key = tuple((np.shape(x), np.asarray(x).tobytes()) for x in inputs)
        if (found := self._latest.pop(key, None)) is None or not is_sampling():
            try:
                found = self.solve(inputs)
            except FailedCallError as failure:
                found = self._failed(failure, inputs)
        self._latest = dict([*self._latest.items(), (key, found)][-_REMEMBERED:])
        outputs[0][0] = found.copy()

    def _failed(self, failure: FailedCallError, inputs: Sequence[Any]) -> np.ndarray:
        what = f"Solver {self.function.name!r}: {failure}, at {list(inputs)}"
        lengths = zip(self._seen_shape, self._dims.lengths or self._seen_shape)
        if None in (shape := [seen or declared for seen, declared in lengths]):
            raise ValueError(f"{what}. Pass shape= to it, so that NaN can stand for its result.")
        names, failed = _noted.get() or ((), set())
        if is_noted := self.function.name in names:
            failed.add(self.function.name)
        if not self._has_reported:
            self._has_reported = True
            counts = ", and so is all that depends on them" if is_noted else ""
            _log.warning(f"{what}. The results of such calls are NaN{counts}.")
        return np.full(np.array(shape, int), _STAND_IN if is_noted else np.nan)

    def no_gradient(self, inputs: list[Variable]) -> list[Variable]:
        return [grad_not_implemented(self, k, value) for k, value in enumerate(inputs)]


def _shape_of(model: pm.Model, shape: Any, dims: Any) -> Shape:
    """A length that pm.set_data can change is left open."""
    if unknown := [dim for dim in dims or () if dim is not None and dim not in model.dim_lengths]:
        raise ValueError(f"dims={dims!r} is not allowed: add {unknown} to the model's coords.")
    if shape is None:
        return (None,) * (1 if dims is None else len(dims))
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    try:
        found = tuple(
            None if n is None or isinstance(n, Variable) else operator.index(n) for n in lengths
        )
    except TypeError:
        found = (0,)
    if any(n is not None and n < 1 for n in found) or len(dims or found) != len(found):
        raise ValueError(
            f"shape={shape!r} is not allowed: pass the positive length of each axis of the result"
            + f", which has dims={dims!r}" * bool(dims)
            + "."
        )
    return found


def Solver(
    name: str,
    fn: Callable[..., Any],
    *params: Any,
    shape: Any = None,
    dims: Any = None,
    timeout: float | None = None,
    on_error: str = "raise",
    vectorized: bool = False,
) -> Variable:
    """Add the predictions that `fn` computes to the model in context.

    Use them in any observation model. `DA` and `ADA` then learn the predictions, which takes far
    fewer calls than learning a log-likelihood.

    Parameters
    ----------
    name : str
        Their name in the model, where they are a Deterministic.
    fn : callable
        Gets a NumPy value for each of `params`, and returns an array of numbers. It must give the
        same array for the same values. A NaN in it marks a call that failed.
    *params
        Model variables, expressions of them, or data.
    shape : int or tuple of int, optional
        The shape of the array. By default it is a vector of any length.
    dims : str or tuple of str, optional
        The names of its axes, from the model's coords. A result of pandas or xarray is put in
        their order, by its labels.
    timeout : float, optional
        The seconds after which a call is stopped, and counts as an error.
    on_error : {"raise", "reject"}
        What to do with a call that raises, runs out of time or kills its process: end the run,
        or reject those parameters and go on. With "reject" or a `timeout`, `fn` runs in a
        process of its own.
    vectorized : bool
        Whether `fn` takes a whole batch of points at once. Each of `params` that depends on a
        variable then has a new first axis, data have none, and the result must have one too.
        `shape` and `dims` leave it out.

    Returns
    -------
    TensorVariable
        The Deterministic.
    """
    function, inputs = declare("Solver", name, fn, params, timeout, on_error, vectorized)
    if function.noisy:
        raise TypeError(
            f"Solver {name!r} has a parameter named `rng`, but a solver must not be random. "
            f"{RANDOM_REMEDY}"
        )
    model, dims = pm.modelcontext(None), (dims,) if isinstance(dims, str) else dims
    op = SolverOp(function, _shape_of(model, shape, dims), Dims(dims or (), model.root))
    predictions = pm.Deterministic(name, op(*inputs), dims=dims)
    op.captured = Captured("Solver", function.name, fn, model.root)
    return predictions
