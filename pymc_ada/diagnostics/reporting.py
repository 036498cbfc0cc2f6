"""The warnings at the end of a run."""

import logging
from typing import Any

import pymc as pm

from pymc_ada.compat import is_quiet
from pymc_ada.diagnostics.diagnosis import findings_of
from pymc_ada.steps.hooks import is_our_trace, is_ours
from pymc_ada.steps.warnings import once_per_run

_OF_PYMC, _OWN = logging.getLogger("pymc.stats.convergence"), logging.getLogger("pymc.ada")
# PyMC's own log has R-hat and the ESS already, and no remarks.
_APART = ("mixing", "saving", "simulator")


def report(result: Any, model: pm.Model) -> None:
    """All that the chains have not said already."""
    said = set(once_per_run.seen.values())
    once_per_run.seen.clear()
    if is_quiet():
        return
    if is_our_trace(result) and len(result):
        result = pm.to_inference_data(result, model=model)
    for finding in findings_of(result) if is_ours(result) else ():
        if finding.text not in said:
            (_OWN if finding.topic in _APART else _OF_PYMC).warning(finding.text)
