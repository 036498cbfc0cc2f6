"""The error for a model in which no start was found."""

import numpy as np

from pymc_ada.mcmc.chain import Chain


class NoFiniteStartError(ValueError):
    pass


def no_start(chain: Chain, centre: np.ndarray) -> NoFiniteStartError:
    evaluator = chain.evaluator
    furthest, fault = evaluator.furthest_failure, evaluator.first_fault
    text = "No start with a finite posterior density was found."
    if furthest is None:
        text += f" The prior is zero around {evaluator.describe(centre)}."
    else:
        which = "The try that came furthest" if furthest.estimate.progress else "The first try"
        text += f" {which} ended so: {evaluator.explain(furthest)}."
    if fault and furthest and not furthest.estimate.is_fault:
        text += f" Other tries gave NaN or +inf. The first: {evaluator.explain(fault)}."
    text += " Check the model and the data, or pass initvals= to pm.sample."
    if evaluator.noisy and furthest and not furthest.estimate.is_fault:
        text += f" The estimate can also be zero by chance. {evaluator.noise_remedy}"
    return NoFiniteStartError(text)
