"""What must happen around a run, as wrappers for `patches`. None may cost a run its draws."""

import contextlib
import logging
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pymc as pm

from pymc_ada.compat import group, is_quiet, set_group
from pymc_ada.evaluation.checkpoint import fold_logs
from pymc_ada.evaluation.isolation import end_idle_processes
from pymc_ada.evaluation.outputs import saveable
from pymc_ada.evaluation.sharing import end_meetings
from pymc_ada.evaluation.supervisor import ending
from pymc_ada.likelihoods.op import is_declared
from pymc_ada.steps import capped, pointwise
from pymc_ada.steps.forward import solvers_of
from pymc_ada.steps.outputs import unpack_notes, unpack_outputs, unpack_solver_calls
from pymc_ada.steps.stats import label_result
from pymc_ada.steps.stored_results import compute_from_recorded, kept_solvers, remember_run

Given = Mapping[str, Any]  # The arguments of a wrapped function.
Report = Callable[[Any, pm.Model], None]  # Logs the warnings of a result.

_log = logging.getLogger("pymc.ada")
_running = threading.local()  # Has a `step` during a thread's pm.sample that involves us.


@contextlib.contextmanager
def logging_failure(what: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _log.exception(f"pymc_ada could not {what}. The draws are intact.")


@contextlib.contextmanager
def _as_quiet_as_asked() -> Iterator[None]:
    """PyMC silences its logs, and so ours, only while the chains run."""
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


def is_ours(result: Any) -> bool:
    with contextlib.suppress(Exception):
        return any(str(name).endswith("ada_format") for name in result["sample_stats"].variables)
    return False


def _make_saveable(result: Any) -> None:
    """PyMC 5 allows a slash in the name of a StateSpace."""
    observed = group(result, "observed_data")
    if observed and any("/" in str(name) for name in observed.variables):
        names = {name: saveable(str(name)) for name in observed.variables if "/" in str(name)}
        set_group(result, "observed_data", observed.rename(names))


def is_our_trace(trace: Any) -> bool:
    return "ada_format" in getattr(trace, "stat_names", ())


def own_steps(given: Given) -> list[Any]:
    steps = getattr(given["step"], "methods", [given["step"]])
    return [step for step in steps if hasattr(step, "_init_traces")]


def involves_us(given: Given) -> bool:
    """By a step, or by a function whose memory and processes must end with the run."""
    model = given["model"]
    has_functions = solvers_of(model.deterministics) or any(map(is_declared, model.potentials))
    return bool(own_steps(given) or has_functions)


def has_begun(_: Given) -> bool:
    return hasattr(_running, "step")


def begin_run(init_traces: Callable[..., Any], given: Given) -> Any:
    for solver in solvers_of(given["model"].deterministics):
        solver.begin_run()
    own = next(iter(own_steps(given)), None)
    _running.step = weakref.ref(own) if own else lambda: None
    with _as_quiet_as_asked():
        return own._init_traces(init_traces, dict(given)) if own else init_traces(**given)


def complete_result(convert: Callable[..., Any], given: Given) -> Any:
    """It sees each result of pm.sample once or twice, and any that a callback asks for."""
    result = convert(**given)
    if is_ours(result):
        with logging_failure("label the result"):
            label_result(result)
            unpack_notes(result)
            unpack_solver_calls(result)
            _make_saveable(result)
            remember_run(pm.modelcontext(given.get("model")), result)
        with logging_failure("add the likelihood's outputs to the result"):
            if terms := unpack_outputs(result):
                pointwise.add_pointwise(result, terms, pm.modelcontext(given.get("model")))
    return result


def end_run(report: Report, convert: Callable[..., Any], given: Given) -> Any:
    """A ZarrTrace converts itself, so its result is completed only here."""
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


def needs_our_terms(given: Given) -> bool:
    has_terms = any(map(is_declared, pm.modelcontext(given.get("model")).potentials))
    return given.get("kind") == "likelihood" and (has_terms or kept_solvers(given["idata"]))


def compute_log_likelihood(compute: Callable[..., Any], given: Given) -> Any:
    """PyMC's knows only observed variables, and replaces the whole group."""
    model, result = pm.modelcontext(given.get("model")), given["idata"]
    if not any(map(is_declared, model.potentials)):
        return compute_from_recorded(compute, given)
    terms = pointwise.of_black_boxes(result, model)
    if not terms:
        pointwise.report_missing(
            model.named_vars.keys() - {p.name for p in model.potentials}, model
        )
        return compute_from_recorded(compute, given)
    if model.observed_RVs:
        terms |= compute_from_recorded(compute, {**given, "extend_inferencedata": False}).data_vars
    pointwise.report_missing(terms, model)
    dataset = pointwise.joined(terms, model)
    if not given.get("extend_inferencedata", True):
        return dataset
    set_group(result, "log_likelihood", dataset)
    return result


def _lost_chain(error: BaseException) -> tuple[Any, int]:
    """Its number and its exit code, or 0. Only the frame that talked to it knows."""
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
