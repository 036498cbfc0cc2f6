"""The names and codes in a result. docs/results.md describes them for users."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any

from pymc_ada.evaluation.data_identity import SKETCH_SIZE
from pymc_ada.evaluation.outputs import saveable

FORMAT_VERSION = 10
SAMPLERS = ("PMCMC", "MCWM", "DA", "ADA")  # Positions are stored in results.
UNKNOWN = -1  # For a whole number; any other unknown stat is NaN.
PROPOSAL, ORIGIN, RESTART = "proposal:", "origin:", "restart:"
TERM_LOGLIK, TERM_PARTICLES = "loglik:", "particles:"
SKETCH = [f"data_sketch:{k}" for k in range(SKETCH_SIZE)]
# Texts, which end up among the attributes of `sample_stats`.
NOISE_REMEDY, SHORTAGE = "ada_noise_remedy", "ada_shortage"
FAILED_CHECK, NEAREST_FAILURE = "ada_failed_check", "ada_nearest_failure"
OUT_OF_RANGE, CENTRED, CAP = "ada_out_of_range", "ada_centred", "ada_cap"

Row = Mapping[str, Any]  # The stats of one draw. An older format lacks some.
Notes = Mapping[str, str]
MARK = "ada_output"  # The attribute of a posterior variable that is an output.


def point_stats(prefix: str, labels: Sequence[str]) -> list[str]:
    return [prefix + saveable(label) for label in labels]


class Flag(enum.IntFlag):
    """The bits of the stat `ada_flags`. Results store their numbers, so none may change."""

    BUDGET_SPENT = 1
    TUNING_ENDED = 2  # Before the search or the training had.
    NO_MODE = 4  # Either came before the end of the first ascent.
    NO_SURROGATE = 8
    SEARCH_CUT = 16
    MORE_MODES = 32
    START_UNEXPLORED = 64
    UNCONFIRMED = 128  # The search ended because further ascents were expensive, or most disagree.
    TOO_NOISY = 256
    NO_COUNT_IS_ENOUGH = 512
    FAILED_CHECK = 1024
    REFRESHES = 2048
    PUBLISHED = 4096
    FLAGGED_TRAINING = 8192  # The search of the run in training=.
    SIMULATOR = 16384
    OUT_OF_RANGE = 32768  # The solvers' results are, by their own error, near the posterior.
    TRAINING_CAPPED = 65536  # By max_calls=.
    BEYOND_CAP = 131072  # The iteration made no move for want of calls, and is no draw.


def flags_of(row: Row) -> Flag:
    flags = row.get("ada_flags", 0)
    return Flag(int(flags) if flags > 0 else 0)


def restart_stats(labels: Sequence[str]) -> list[str]:
    """Name the stats of a restart: its log posterior, and then each component of its point."""
    return ["restart_log_posterior", *point_stats(RESTART, labels)]
