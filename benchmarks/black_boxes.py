"""Default runs on likelihoods that return one number, with every call counted."""

import functools
from unittest import mock

import _examples  # noqa: F401
import numpy as np
import posteriordb_problems
import problems
import pymc as pm
import shapes
import tables
from measures import Meter, default_run, draws_of, sample, shown, summarised
from scipy import stats

import pymc_ada as ada

ON_LOGS = {"K_m": (-0.073, 1.430), "V_m": (-0.075, 0.290)}  # Too heavy-tailed to score otherwise.
PUBLISHED = [*posteriordb_problems.PROBLEMS, "lynx_hare", "ricker"]
RIDGE_MASS, RIDGE_SDS, RIDGE_SEEDS = 0.1, (0.03, 0.01, 0.003), 10


def metered(make, meter):
    """The model, with the function of each `ada.BlackBox` in it counted."""
    plain = ada.BlackBox
    with mock.patch("pymc_ada.BlackBox", lambda name, fn, *x: plain(name, meter.of(fn), *x)):
        return make()


def ricker(meter):
    """The filter as a noisy black box, so that its calls can be counted."""
    inner = problems.ricker_model(problems.column("ricker.csv", "y"), particles=1000)
    names, loglik = [variable.name for variable in inner.free_RVs], ada.compile_loglik(inner)
    count = meter.of(lambda *x, rng: loglik(dict(zip(names, x)), rng))
    with pm.Model() as model:
        priors = [pm.Uniform(name, *box) for name, box in zip(names, [(0, 10), (0, 4), (-10, 1)])]
        ada.BlackBox("y", lambda *x, rng: count(*x, rng=rng), *priors)
    return model


def problem(name, meter):
    """The model, and a function from a result to its draws and their reference."""
    if name == "ricker":
        return (model := ricker(meter)), lambda result: (draws_of(result, model), problems.RICKER)
    if name == "lynx_hare":
        model = metered(lambda: problems.lynx_hare_black_box(*problems.lynx_hare_data()), meter)
        return model, lambda result: (draws_of(result, model), problems.LYNX_HARE)
    model = metered(posteriordb_problems.PROBLEMS[name], meter)
    known = problems.reference("posteriordb", name)

    def scored(result):
        columns, moments = [], []
        for key, reference in known.items():
            values = result["posterior"][key].values
            values = values.reshape(*values.shape[:2], -1)
            columns.append(np.log(values) if key in ON_LOGS else values)
            moments.append(
                np.reshape(ON_LOGS.get(key, (reference["mean"], reference["sd"])), (2, -1))
            )
        return np.concatenate(columns, axis=-1), np.hstack(moments)

    return model, scored


def published(names, steps, seeds):
    for name in names:
        model, scored = problem(name, meter := Meter())
        for step in steps:
            yield from (
                {"Problem": name} | default_run(model, step, k, scored, meter) for k in seeds
            )


def hard_shapes(names, steps, seeds):
    makers = {make.__name__: make for make in shapes.SHAPES}
    makers["two_modes"] = functools.partial(shapes.two_modes, 8)
    for name in names or makers:
        model, *reference = makers[name]()

        def scored(result, model=model, reference=reference):
            return draws_of(result, model), reference

        for step in steps:
            yield from ({"Problem": name} | default_run(model, step, k, scored) for k in seeds)


def missed_ridge(sd, step, first_seed):
    """Whether the draws hold a ridge of extra mass beside a standard normal."""

    def loglik(x):
        ridge = RIDGE_MASS * stats.norm.pdf(x[0], 1.5, sd) / stats.norm.pdf(1.5)
        return -0.5 * x @ x + np.log1p(ridge)

    with pm.Model() as model:
        ada.BlackBox("fit", loglik, pm.Flat("x", shape=3))
    row = {"The ridge's sd": str(sd), "Step": f"`{step}`"}
    row |= {"Found and trusted": 0, "Flagged": 0, "Missed and trusted": 0}
    plain = np.diff(stats.norm.cdf([1.5 - 3 * sd, 1.5 + 3 * sd]))[0]
    for seed in range(first_seed, first_seed + RIDGE_SEEDS):
        result = sample(model, getattr(ada, step)(model=model), seed, chains=4)
        share = np.mean(abs(draws_of(result, model)[..., 0] - 1.5) < 3 * sd)
        verdict = "Found and trusted" if share > plain + RIDGE_MASS / 2 else "Missed and trusted"
        row[verdict if ada.diagnose(result).is_trusted else "Flagged"] += 1
    return row


def main():
    parser = tables.parser(__doc__)
    parser.add_argument("problems", nargs="*", help="by default all of that part")
    parser.add_argument("--part", choices=["black_boxes", "shapes", "ridge"], default="black_boxes")
    parser.add_argument("--steps", nargs="+", default=["ADA"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.part == "ridge":
        rows = [
            missed_ridge(sd, step, options.first_seed) for sd in RIDGE_SDS for step in options.steps
        ]
    elif options.part == "shapes":
        rows = summarised(list(shown(hard_shapes(options.problems, options.steps, seeds))))
    else:
        rows = summarised(
            list(shown(published(options.problems or PUBLISHED, options.steps, seeds)))
        )
    tables.report(options.part, rows, options.write)


if __name__ == "__main__":
    main()
