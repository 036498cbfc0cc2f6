"""What to say of a model in which no start is found."""

import logging

import numpy as np

from pymc_ada.mcmc.chain import Chain

_log = logging.getLogger("pymc.ada")


class NoFiniteStartError(ValueError):
    pass


def _cause(chain: Chain, centre: np.ndarray) -> str:
    """Explain why no start was found, and the remedy, in sentences that each begin with a space."""
    evaluator, text = chain.evaluator, ""
    furthest, fault = evaluator.furthest_failure, evaluator.first_fault
    if furthest is None:
        text += f" The prior is zero around {evaluator.describe(centre)}."
    else:
        which = "The try that came furthest" if furthest.estimate.progress else "The first try"
        text += f" {which} ended so: {evaluator.explain(furthest)}."
    if fault and furthest and not furthest.estimate.is_fault:
        text += f" Other tries gave NaN or +inf. The first: {evaluator.explain(fault)}."
    text += " Check the model and the data, or pass initvals= at which it works to pm.sample."
    if furthest and not furthest.estimate.is_fault:
        text += " The data may be impossible, as a zero is under a LogNormal."
        if evaluator.noisy:
            text += f" The estimate can also be zero by chance. {evaluator.noise_remedy}"
    return text


def no_start(chain: Chain, centre: np.ndarray) -> NoFiniteStartError:
    text = "No start with a finite posterior density was found."
    return NoFiniteStartError(text + _cause(chain, centre))


def log_no_start_yet(chain: Chain, centre: np.ndarray, calls: int) -> None:
    """The search makes thousands of calls before it gives up, which can take days."""
    _log.warning(
        f"None of the first {calls} calls had a finite posterior density, so the search goes on "
        f"with wider draws of the prior.{_cause(chain, centre)}"
    )
