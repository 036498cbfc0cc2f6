"""Where the filter's time goes. This reaches into the package, as no user's program should."""

import time

import numba
import numpy as np
import problems
from timing import table

from pymc_ada.filtering import propagation, resampling, rows
from pymc_ada.filtering.particle_filter import new_workspace
from pymc_ada.model.natural_likelihood import NaturalLikelihood

PHASES = ["transition", "observation", "weights", "resampling", "gathering"]


@numba.njit
def _filter_repeating(phase, stages, layout, series, work):
    """The bootstrap filter with one phase run twice: the extra time is that phase's."""
    n, cloud, spare, scratch = work.size, work.clouds[0], work.clouds[1], work.clouds[0].copy()
    weights = work.weights.copy()
    propagation.run_stage(stages.initial, cloud, work)
    for row in range(len(series.substeps)):
        rows.fill(cloud[-1], 0.0)
        propagation.load_row(series, row, work.inputs)
        propagation.begin_interval(cloud, layout, n, row)
        for k in range(len(cloud)):
            rows.copy(cloud[k], scratch[k], 0, n)
        for target in (scratch, cloud):
            if target is cloud or phase == 0:
                for _ in range(series.substeps[row]):
                    propagation.run_stage(stages.transition, target, work)
        if phase == 1:
            propagation.run_stage(stages.observation, scratch, work)
        propagation.run_stage(stages.observation, cloud, work)
        total = 0.0
        for _ in range(1 + (phase == 2)):
            total = resampling.exponentiate(cloud[-1], resampling.largest(cloud[-1], n), weights, n)
        for repeat in range(2):
            rows.copy(weights, work.weights, 0, n)
            if repeat or phase == 3:
                resampling.choose_ancestors(
                    work.weights, total, n, False, work.streams, work.uniforms, work.ancestors
                )
        for _ in range(1 + (phase == 4)):
            resampling.gather_rows(cloud, spare, layout.carried_rows, work.ancestors, n)
        cloud, spare = spare, cloud


def phases_of(name, particles=1000):
    build, theta, source, substeps = problems.FILTERS[name]
    data = problems.column(*source)[:200]
    model = build(data, particles, filter="bootstrap")
    likelihood = NaturalLikelihood(model)
    [[packed]] = likelihood.arguments({v.name: x for v, x in zip(model.free_RVs, theta)})
    [term] = likelihood.split.likelihood().terms
    program, rng = term.filters.for_parameters(packed)._program, np.random.default_rng(0)
    seconds = np.empty((30 if substeps > 1 else 200, len(PHASES) + 1))
    for repeat, phase in np.ndindex(seconds.shape):
        work = new_workspace(program, packed, term.series, term.settings, rng)
        arguments = program.stages(simulate=False), program.layout, term.series, work
        began = time.perf_counter()
        _filter_repeating(phase, *arguments)
        seconds[repeat, phase] = time.perf_counter() - began
    extra = np.median(seconds[:, :-1] - seconds[:, -1:], axis=0)
    return dict(zip(PHASES, extra * 1e9 / (particles * len(data) * substeps)))


def main():
    table("Nanoseconds per particle-step", {name: phases_of(name) for name in problems.FILTERS})


if __name__ == "__main__":
    main()
