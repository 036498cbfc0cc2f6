"""Every function of PyMC and ArviZ that this package wraps, for want of hooks in them.

A wrapper takes the function and its arguments by name. It runs only for a call that concerns this
package, and only if the function still has the parameters that it reads.
"""

import contextlib
import functools
import inspect
import pkgutil
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from pymc_ada.compat import Given
from pymc_ada.recording import pointwise
from pymc_ada.recording.completion import complete_result
from pymc_ada.results.reading import is_our_trace
from pymc_ada.steps import forward, hooks, progress


class Patch(NamedTuple):
    owner: str  # A module or a class.
    name: str
    parameters: tuple[str, ...]
    concerns: Callable[[Given], Any]
    wrapper: Callable[[Callable[..., Any], Given], Any]
    loss: str  # What a user misses without it.


def _patches() -> list[Patch]:
    return [
        Patch(
            "pymc.sampling.mcmc",
            "init_traces",
            ("model", "step", "initial_point", "trace_vars"),
            hooks.involves_us,
            hooks.begin_run,
            "a Solver is called once more for each draw",
        ),
        Patch(
            "pymc.sampling.mcmc",
            "_mp_sample",
            ("step", "mp_ctx"),
            hooks.own_steps,
            hooks.explain_lost_chains,
            "a chain whose process dies is not explained",
        ),
        Patch(
            "pymc.sampling.mcmc",
            "_sample_return",
            ("model", "traces", "tune"),
            hooks.has_begun,
            hooks.end_run,
            "a run gives no warnings at its end, and repeats its last draw at max_calls=",
        ),
        Patch(
            "pymc",
            "to_inference_data",
            ("trace", "model"),
            lambda given: is_our_trace(given["trace"]),
            complete_result,
            "a result lacks its labels, a BlackBox's outputs and a Solver's calls",
        ),
        Patch(
            "pymc.stats.log_density",
            "compute_log_density",
            ("idata", "model", "kind", "extend_inferencedata"),
            pointwise.needs_our_terms,
            pointwise.compute_log_likelihood,
            "pm.compute_log_likelihood calls a Solver for each draw, and drops a BlackBox's values",
        ),
        Patch(
            "pymc.sampling.forward",
            "compile_forward_sampling_function",
            ("outputs",),
            lambda given: forward.solvers_of_counts(given["outputs"]),
            forward.compile_with_gaps,
            "predictive counts are not NaN where a Solver fails",
        ),
        Patch(
            "pymc.progress_bar.rich_progress.RichProgressBackend",
            "_create_progress_bar",
            ("progress_columns",),
            progress.has_our_columns,
            progress.fit_to_console,
            "the progress bar can be too wide for its terminal",
        ),
    ]


# One for each generation. ArviZ refuses to choose among several terms of a log-likelihood.
_OF_ARVIZ = [
    Patch(
        module,
        name,
        ("var_name",),
        pointwise.unnamed_join,
        lambda find, given: find(**{**given, "var_name": pointwise.unnamed_join(given)}),
        'az.loo needs var_name="all" for a model of several terms',
    )
    for module, name in [
        ("arviz.stats.stats", "_get_log_likelihood"),
        ("arviz_stats.loo.loo_helper", "get_log_likelihood"),
    ]
]


def _patch_arviz() -> None:
    """Patch ArviZ if it has been imported, since importing it here would slow every start."""
    for patch in [patch for patch in _OF_ARVIZ if patch.owner in sys.modules]:
        _OF_ARVIZ.remove(patch)
        apply(patch)


def _by_name(signature: inspect.Signature, args: Any, kwargs: Any) -> dict[str, Any]:
    given = signature.bind(*args, **kwargs).arguments
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            given |= given.pop(name, {})
    return given


def _signature(function: Any, patch: Patch) -> inspect.Signature:
    """Return a function's signature, or raise if a wrapper could not call it by name."""
    signature = inspect.signature(function)
    if missing := [name for name in patch.parameters if name not in signature.parameters]:
        raise TypeError(f"it has no parameter {missing[0]!r}")
    if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in signature.parameters.values()):
        raise TypeError("it has parameters without names")
    return signature


def apply(patch: Patch) -> None:
    try:
        function = getattr(owner := pkgutil.resolve_name(patch.owner), patch.name)
        signature = _signature(function, patch)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        warnings.warn(
            f"pymc_ada does not know this release's {patch.owner}.{patch.name} ({error}). "
            f"Therefore {patch.loss}. Upgrade pymc-ada, or install an earlier release of "
            f"{patch.owner.partition('.')[0]}.",
            RuntimeWarning,
            stacklevel=2,
        )
        return

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        is_ours = False
        with contextlib.suppress(Exception):  # No change in a library may cost others their run.
            is_ours = bool(patch.concerns(given := _by_name(signature, args, kwargs)))
        if not is_ours:
            return function(*args, **kwargs)
        result = patch.wrapper(function, given)
        _patch_arviz()
        return result

    setattr(owner, patch.name, wrapped)


def install() -> None:
    for patch in _patches():
        apply(patch)
    _patch_arviz()
