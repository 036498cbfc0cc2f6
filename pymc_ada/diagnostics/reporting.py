"""The warnings at the end of a run."""

import logging
from collections.abc import Callable
from typing import Any

import pymc as pm

from pymc_ada.compat import wrap
from pymc_ada.diagnostics.diagnosis import findings_of
from pymc_ada.steps.hooks import is_ours, logging_failure
from pymc_ada.steps.warnings import once_per_run

_OF_PYMC, _OWN = logging.getLogger("pymc.stats.convergence"), logging.getLogger("pymc.ada")
_APART = ("mixing", "saving")  # PyMC's own log has R-hat and the ESS already, and no remarks.


def _reporting(finish: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    result = finished = finish(*args, **kwargs)
    said = set(once_per_run.seen.values())
    once_per_run.seen.clear()
    with logging_failure("diagnose the run"):
        if "ada_format" in getattr(result, "stat_names", ()) and len(result):  # A MultiTrace.
            finished = pm.to_inference_data(result, model=kwargs.get("model"))
        for finding in findings_of(finished) if is_ours(finished) else ():
            if finding.text not in said:
                (_OWN if finding.topic in _APART else _OF_PYMC).warning(finding.text)
    return result


def install() -> None:
    wrap(pm.sampling.mcmc, "_sample_return", _reporting)
