"""All findings on a result. A run's last warnings and `ada.diagnose` both give these."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_ada.judging import symptoms
from pymc_ada.judging.causes import Finding, known_causes
from pymc_ada.judging.mixing import Mixing, mixing_of, mixing_of_step
from pymc_ada.results.draws import posterior_of
from pymc_ada.results.format import SAMPLERS, Row
from pymc_ada.results.reading import sample_stats, stats_by_step

_CHANGING = ("ada_flags", "failure_distance", "misfit")  # Those stats on which a cause can depend.


def _rows(stats: xr.Dataset) -> list[Row]:
    """Return the stats of each chain's first draw, and of any at which its condition changed."""
    columns = {str(name): array.values for name, array in stats.items() if ":" not in str(name)}
    changes = np.zeros(stats["route"].shape, bool)
    changes[:, 0] = True
    for name in columns.keys() & set(_CHANGING):
        changes[:, 1:] |= np.diff(np.nan_to_num(columns[name], nan=-1.0)) != 0
    return [{k: x[at] for k, x in columns.items()} for at in zip(*np.nonzero(changes))]


def _of_own_run(stats: xr.Dataset) -> list[Finding]:
    """Slow mixing follows from nearly any cause, so it is named only if there is no other."""
    rows = _rows(stats)
    found = [*known_causes(rows, stats.attrs), *symptoms.faults(stats)]
    slow = list(symptoms.slow_mixing(stats, mixing := mixing_of_step(stats), rows[0]))
    if not any(finding.ends_trust for finding in slow):
        found = [*symptoms.missed_mass(stats, rows[0]), *found, *symptoms.shortcuts(stats)]
        found += [*symptoms.rough_surrogate(stats, mixing, rows[0]), *slow]
    elif slow[0].topic == "funnel":  # Its neck also scatters the ends of a search.
        found = [*slow, *(finding for finding in found if finding.topic != "search")]
    elif slow[0].topic == "noise" or not any(finding.ends_trust for finding in found):
        found += slow
    by_topic: dict[str, Finding] = {}
    for finding in [*found, *symptoms.remarks(stats, rows[0])]:
        by_topic.setdefault(finding.topic, finding)
    return list(by_topic.values())


def _of_any_run(stats: xr.Dataset, mixing: Mixing) -> list[Finding]:
    if count := int(np.sum(stats.get("diverging", 0))):
        text = f"{count:,} trajectories diverged. Raise target_accept=, or reparametrise."
        return [Finding("divergences", text)]
    if not mixing.is_good:
        return [Finding("mixing", f"the chains have not mixed: {mixing}. Take more draws.")]
    text = f"the chains differ more than PyMC allows: {mixing}. Take more draws to be sure."
    return [Finding("mixing", text, ends_trust=False)] * mixing.is_marginal


def findings_of(result: Any) -> list[Finding]:
    """List the findings on any result, with the name of the sampler before each text."""
    posterior, stats = posterior_of(result), sample_stats(result) or xr.Dataset()
    named = []
    if "ada_format" in stats and stats["ada_format"].size:
        for own in stats_by_step(stats):
            name = dict(enumerate(SAMPLERS)).get(int(own["ada_sampler"].max()), "The step")
            named += [f._replace(text=f"{name}: {f.text}") for f in _of_own_run(own)]
    if not any(finding.ends_trust for finding in named):
        others = _of_any_run(stats, mixing_of(posterior))
        named += [f._replace(text=f.text[0].upper() + f.text[1:]) for f in others]
    return list(dict.fromkeys(named))
