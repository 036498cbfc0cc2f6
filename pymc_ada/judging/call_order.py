"""What to say of a function that gave two results at one point."""

import numpy as np

from pymc_ada.evaluation.sameness import Difference
from pymc_ada.likelihoods.solver import RANDOM_REMEDY
from pymc_ada.model.target import Target

OWN_STATE = (
    "Have each call start afresh, with arrays and a temporary folder of its own, and return NaN "
    "where it fails."
)


def part_of(found: Difference, target: Target) -> str:
    """Name the part of a call that differed, as the subject of a sentence without its capital."""
    if isinstance(found.part, str):
        return f"the output {found.part!r}"
    if found.part is not None and target.split.cut:
        return f"the result of Solver {target.split.cut.names[found.part]!r}"
    return "the log-likelihood"


def depends_on_order(point: np.ndarray, found: Difference, target: Target) -> ValueError:
    return ValueError(
        f"T{part_of(found, target)[1:]} depends on earlier calls, or on calls made at the same "
        f"time: it had {found.before:.6g} at {target.describe(point)}, and {found.now:.6g} when "
        f"that call was made again, alone. {OWN_STATE} A function that is not safe on threads can "
        "also run on a pool of processes. Calls that a checkpoint holds of it are not to be used."
    )


def is_random(name: str, point: np.ndarray, found: Difference, target: Target) -> ValueError:
    return ValueError(
        f"Solver {name!r} is random, or depends on earlier calls: two calls at "
        f"{target.describe(point)} differed by {found.gap:.2g}. If it keeps a state, have each "
        f"call start afresh. Otherwise: {RANDOM_REMEDY}"
    )
