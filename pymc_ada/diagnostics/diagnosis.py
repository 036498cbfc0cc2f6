"""Whether a run can be trusted, from its result alone."""

from dataclasses import dataclass
from typing import Any

from pymc_ada.judging.findings import findings_of
from pymc_ada.results.reading import opened


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found.

    Attributes
    ----------
    is_trusted : bool
        Whether the run passed every check. None can show a mode that no call came near.
    problems : list of str
        What went wrong and what to do, with the first cause first. A trusted run can have
        remarks on its cost, or on an R-hat just over 1.01, here.
    """

    is_trusted: bool
    problems: list[str]

    def __repr__(self) -> str:
        verdict = "The run can be trusted." if self.is_trusted else "The run cannot be trusted."
        return "\n- ".join([verdict, *self.problems])


def diagnose(result: Any) -> Diagnosis:
    """Say whether a run can be trusted and, if not, why and what to do. It makes no call.

    The warnings of a run are the same findings. A run of another sampler is judged by its R-hat,
    its effective sample size and its divergences alone.

    Parameters
    ----------
    result : DataTree, InferenceData, str or path
        What `pm.sample` returned, or its netCDF file.

    Returns
    -------
    Diagnosis
        With `is_trusted` and `problems`.
    """
    found = findings_of(opened(result))
    return Diagnosis(not any(f.ends_trust for f in found), [f.text for f in found])
