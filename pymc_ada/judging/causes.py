"""The causes of trouble that a chain knows of by itself, in words.

A chain reports them as they arise, and `ada.diagnose` finds them again in its stats.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pymc_ada.judging.call_order import OWN_STATE
from pymc_ada.results.format import (
    CAP,
    FAILED_CHECK,
    NEAREST_FAILURE,
    NOISE_REMEDY,
    OUT_OF_RANGE,
    SHORTAGE,
    Flag,
    Notes,
    Row,
    flags_of,
)
from pymc_ada.tuning.search.multistart import disagree

_LARGEST_MISFIT = 2.0  # For each datum. Normal residuals are then over twice as large as allowed.
_MANY_RESTARTS = 200  # On published kinetic models, a few ascents in a hundred reach the mode.
SEARCH_REMEDY = (
    "Pass restarts={restarts} to the step for a longer search, or start at a good fit with "
    "initvals= in pm.sample."
)
LESS_NOISE = "Use more particles, or average more simulations in each call."


class Finding(NamedTuple):
    topic: str
    text: str  # It goes on from the sampler's name and a colon.
    ends_trust: bool = True


def search_remedy(row: Row) -> str:
    return SEARCH_REMEDY.format(restarts=max(_MANY_RESTARTS, 5 * int(row.get("restarts", 0))))


def _tuning(row: Row, notes: Notes) -> Iterator[Finding]:
    flags = flags_of(row)
    if not flags & (Flag.BUDGET_SPENT | Flag.TUNING_ENDED | Flag.TRAINING_CAPPED):
        if SHORTAGE in notes:
            text = (
                f"no surrogate could be fitted: {notes[SHORTAGE]}. All moves are plain Metropolis, "
                "which is exact but mixes slowly, so take several times the draws."
            )
            yield Finding("tuning", text, ends_trust=False)
        return
    cause, remedy = "tuning was too short", "Raise tune=."
    if Flag.BUDGET_SPENT in flags:
        cause, remedy = "training_budget= was spent", "Raise it."
    if Flag.TRAINING_CAPPED in flags:
        cause, remedy = "the share of max_calls= that tuning may take was spent", "Raise it."
    outcome = "before the surrogate was good, so more proposals are rejected or need a call"
    if Flag.NO_MODE in flags:
        outcome = "before the search had found the posterior, so the draws may not reach it"
    elif SHORTAGE in notes:
        outcome = f"before a surrogate could be fitted: {notes[SHORTAGE]}"
    elif Flag.NO_SURROGATE in flags:
        outcome = "early"
    plain = " All moves are plain Metropolis." * (Flag.NO_SURROGATE in flags)
    text = f"{cause}: training ended {outcome}.{plain} {remedy}"
    yield Finding("tuning", text, ends_trust=Flag.NO_MODE in flags)


def _search(row: Row, _: Notes) -> Iterator[Finding]:
    flags, count = flags_of(row), int(row.get("restarts", 0))
    best, lone = int(row.get("best_ends", -1)), int(row.get("lone_ends", -1))
    if Flag.START_UNEXPLORED in flags:
        text = (
            "a chain was moved from its initvals to the first chain's mode, so a mode near them "
            "may be missing. Leave out training_budget=, and give tune= its default."
        )
    elif Flag.FLAGGED_TRAINING in flags:
        text = (
            "the search of the run in training= may have missed the posterior, and this run has "
            "none of its own. Mend that run as ada.diagnose advises, or leave out training=."
        )
    elif Flag.SEARCH_CUT in flags and Flag.NO_MODE not in flags:
        text = (
            "the search ended before it had tried enough starts, so it may have missed a mode. "
            "Raise tune=, or any training_budget= or max_calls=."
        )
    elif Flag.MORE_MODES in flags:
        text = (
            "the search kept finding new modes, so the draws probably miss some. Tell the modes "
            f"apart with the priors. {search_remedy(row)}"
        )
    elif best == 1 and count > 1:
        text = (
            f"the search reached its best optimum in only one of {count} ascents, so a better one "
            f"may be left. {search_remedy(row)}"
        )
    elif disagree(lone, count, best):
        text = (
            f"the search kept finding new local optima: {lone} of {count} ascents reached one "
            f"that no other did, so a better one may be left. {search_remedy(row)}"
        )
    else:
        return
    yield Finding("search", text)


def _misfit(row: Row, _: Notes) -> Iterator[Finding]:
    if (misfit := row.get("misfit", 0)) > _LARGEST_MISFIT:
        yield Finding(
            "misfit",
            "the fit is far worse than the observation model allows: the log-likelihood is too low "
            f"by {misfit:.3g} for each datum. The search may have ended in a false mode. "
            f"{search_remedy(row)} If the fit stays so, the model or its noise is at fault.",
        )


def _noise(row: Row, notes: Notes) -> Iterator[Finding]:
    flags, sd = flags_of(row), row.get("noise_sd")
    if Flag.NO_COUNT_IS_ENOUGH in flags:
        yield Finding(
            "noise",
            f"no number of particles up to {int(row['particles']):,}, the most that tuning tries "
            f"for this series, is enough: the log-likelihood still has sd {sd:.1f}, and about 1 is "
            "best. Look for observations that the model cannot explain with "
            "ada.filter_diagnostics, or pass a larger particles=.",
        )
    elif Flag.TOO_NOISY in flags:
        harm = "The chain will get stuck" if row["ada_exact"] else "This distorts the posterior"
        harm = "This inflates the intervals" if Flag.REFRESHES in flags else harm
        yield Finding(
            "noise",
            f"the log-likelihood estimate has too much noise: its sd is {sd:.1f}, and about 1 is "
            f"best. {harm}. {notes.get(NOISE_REMEDY) or LESS_NOISE}",
        )


def _likelihood(row: Row, notes: Notes) -> Iterator[Finding]:
    if Flag.OUT_OF_RANGE in flags_of(row):
        how = f": {notes[OUT_OF_RANGE]}" if OUT_OF_RANGE in notes else ""
        yield Finding(
            "range",
            f"the solver's own error takes the observation model out of its range{how}. Such "
            "points count as impossible, which cuts the posterior off. Clip the predictions in the "
            "model, as in pm.math.maximum(mean, 1e-9) or pm.math.clip(p, 1e-9, 1 - 1e-9), and "
            "divide shares by their sum.",
        )
    if (gap := row.get("irreproducibility", 0)) > 0:
        yield Finding(
            "random",
            "the likelihood is random, but is not declared so: two calls at one point differed "
            f"by {gap:.2g}. Its noise goes unmeasured, and no seed fixes the draws. Make it an "
            "ada.BlackBox whose function has a parameter named `rng`, draws only from that, and "
            "returns the log of an unbiased estimate. If it draws nothing, it depends on earlier "
            f"calls. {OWN_STATE}",
        )
    if (distance := row.get("failure_distance", -1)) >= 0:
        nearest = f" The nearest was {notes[NEAREST_FAILURE]}." if NEAREST_FAILURE in notes else ""
        yield Finding(
            "failures",
            f"calls fail within the posterior's bulk, {distance:.1f} sds from its centre, so their "
            f"rejection cuts the posterior off there.{nearest} Mend the solver there, or raise "
            "any timeout=. If those parameters are impossible, exclude them in the priors.",
        )


def _surrogate(row: Row, notes: Notes) -> Iterator[Finding]:
    if Flag.FAILED_CHECK in flags_of(row):
        how = f": {notes[FAILED_CHECK]}" if FAILED_CHECK in notes else ""
        yield Finding(
            "check",
            f"a check of the surrogate failed{how}. From there on the chain calls the likelihood "
            "for every proposal, but its earlier draws may be wrong. Use ada.DA(), which is exact.",
        )
    if (share := row.get("surrogate_divergences", 0)) > 0:
        yield Finding(
            "divergences",
            f"{share:.0%} of the Hamiltonian trajectories on the surrogate diverge, so the draws "
            "may miss a narrow part of the posterior, such as the neck of a funnel. Reparametrise "
            "as for NUTS: write a random effect as mu + tau * z if the data say little about each "
            "subject, and as pm.Normal(mu, tau) if they say much.",
        )


def _cap(_: Row, notes: Notes) -> Iterator[Finding]:
    if CAP in notes:
        yield Finding("cap", notes[CAP], ends_trust=False)


def is_search_flagged(rows: Sequence[Row]) -> bool:
    judged = (finding for row in rows for judge in (_search, _misfit) for finding in judge(row, {}))
    return any(judged) or any(Flag.NO_MODE in flags_of(row) for row in rows)


def known_causes(rows: Sequence[Row], notes: Notes) -> list[Finding]:
    """The first of each topic among `rows`, with the most basic causes first."""
    found: dict[str, Finding] = {}
    for judge in (_likelihood, _noise, _tuning, _search, _misfit, _surrogate, _cap):
        for finding in (finding for row in rows for finding in judge(row, notes)):
            found.setdefault(finding.topic, finding)
    return list(found.values())
