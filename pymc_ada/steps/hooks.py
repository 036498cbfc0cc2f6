"""What must happen around a run, as wrappers for `patches`. None may cost a run its draws."""

import contextlib
import logging
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pymc.step_methods.compound import flatten_steps

from pymc_ada.compat import Given, is_quiet, is_zarr
from pymc_ada.evaluation.checkpoint import fold_logs
from pymc_ada.evaluation.isolation import end_idle_processes
from pymc_ada.evaluation.sharing import end_meetings
from pymc_ada.evaluation.supervisor import ending
from pymc_ada.likelihoods.op import is_declared
from pymc_ada.recording import capped
from pymc_ada.recording.completion import complete_result, logging_failure
from pymc_ada.recording.recorder import Recorder
from pymc_ada.results.reading import is_ours
from pymc_ada.steps.base import Step
from pymc_ada.steps.forward import solvers_of
from pymc_ada.steps.warnings import report

_log = logging.getLogger("pymc.ada")

_running = threading.local()  # Has a `step` during a thread's pm.sample that involves us.


@contextlib.contextmanager
def _as_quiet_as_asked() -> Iterator[None]:
    """Extend `quiet=True` to our log, since PyMC applies it only while the chains run."""
    level = _log.level
    _log.setLevel(logging.ERROR if is_quiet() else level)
    try:
        yield
    finally:
        _log.setLevel(level)


def _tidy_up() -> None:
    with logging_failure("tidy up after the run"):
        end_idle_processes()
        fold_logs()
        end_meetings()


def own_steps(given: Given) -> list[Step]:
    return [step for step in flatten_steps(given["step"]) if isinstance(step, Step)]


def involves_us(given: Given) -> bool:
    """Say whether a run has one of our steps, or a function whose processes must end with it."""
    model = given["model"]
    has_functions = solvers_of(model.deterministics) or any(map(is_declared, model.potentials))
    return bool(own_steps(given) or has_functions)


def has_begun(_: Given) -> bool:
    return hasattr(_running, "step")


def begin_run(init_traces: Callable[..., Any], given: Given) -> Any:
    """Set up PyMC's traces so that they take our payloads, and never call a solver themselves."""
    for solver in solvers_of(given["model"].deterministics):
        solver.begin_run()
    steps = own_steps(given)
    _running.step = weakref.ref(steps[0]) if steps else lambda: None
    if not steps:
        return init_traces(**given)
    for step in steps:
        step._declare_stats(holds_objects=not is_zarr(given.get("backend")))
    with _as_quiet_as_asked():
        variables, cells, _ = steps[0]._begin_run(given)
    with np.errstate(all="ignore"):
        run, traces = init_traces(**{**given, "trace_vars": variables})
    for trace in traces:
        trace.record = Recorder(trace.record, [step._setup.target.labels for step in steps], cells)
    return run, traces


def end_run(convert: Callable[..., Any], given: Given) -> Any:
    """Build the result of a run, cut it at any cap on calls, tidy up, and log its findings."""
    if (step := vars(_running).pop("step")()) is None:
        end_idle_processes()
        return convert(**given)
    with _as_quiet_as_asked():
        cut = capped.cut_of(given["traces"], given["tune"]) if step._max_calls else None
        note = cut.note(step._max_calls, bool(step._checkpoint_path)) if cut else ""
        if cut and cut.draws < 1:
            _tidy_up()
            raise ValueError(
                f"max_calls={step._max_calls} was spent before every chain had made a draw. Raise "
                "it. With checkpoint=, the calls so far are kept, and are not made again."
            )
        result = complete_result(convert, capped.with_cut_traces(given, cut) if cut else given)
        if cut and is_ours(result):
            capped.mark(result, cut, note)
        elif cut:
            _log.warning(note)
        _tidy_up()
        with logging_failure("keep the run for a later one with tune=0"):
            if is_ours(result):
                step._remember(result)
        with logging_failure("diagnose the run"):
            report(result, given["model"])
    return result


def _lost_chain(error: BaseException) -> tuple[Any, int]:
    """Find the number and the exit code, or 0, of the chain whose process has died."""
    for frame, _ in list(traceback.walk_tb(error.__traceback__))[:0:-1]:
        adapter = frame.f_locals.get("proc") or frame.f_locals.get("self")
        if code := getattr(getattr(adapter, "_process", None), "exitcode", None):
            return getattr(adapter, "chain", ""), code
    return "", 0


def explain_lost_chains(sample: Callable[..., Any], given: Given) -> Any:
    try:
        return sample(**given)
    except (EOFError, ConnectionError) as error:
        (chain, code), method = _lost_chain(error), given["mp_ctx"].get_start_method()
        # Python ends with 1 on an exception, and a chain that has begun reports its own.
        if method != "fork" and (code == 1 or (isinstance(error, BrokenPipeError) and not code)):
            _tidy_up()
            raise ChildProcessError(
                f"A chain's process ended as it began. Python starts it by {method} here, which "
                'imports your script again. Put pm.sample under `if __name__ == "__main__":`, or '
                "pass cores=1. If it is there already, see the process's own error above."
            ) from error
        if not code:
            raise
        _tidy_up()
        paths = [repr(str(path)) for step in own_steps(given) if (path := step._checkpoint_path)]
        kept = "Pass checkpoint= to the step, and such a run can be resumed."
        if stored := " and ".join(paths):
            kept = f"The checkpoint {stored} holds every finished call: run again to resume."
        raise ChildProcessError(
            f"The process of chain {chain} ended with {ending(code)}, so PyMC stopped the run. A "
            "process is killed when memory runs out or a scheduler ends it, and dies when native "
            'code in the likelihood crashes. For such code, pass on_error="reject" to its BlackBox '
            f"or Solver. {kept}"
        ) from error
