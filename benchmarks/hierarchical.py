"""Hierarchical models with one term for each subject: calls, errors and time of a default run.

Each run has 4 chains of 1,000 draws and no initvals. A call is one evaluation of every term.
"""

import functools
import itertools

import _examples  # noqa: F401
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import tables
import theophylline
from black_boxes import metered
from data_folder import data_file
from measures import Meter, default_run, draws_of, least_ess, sample, shown, summarised

import pymc_ada as ada

# Means, then sds, of mu, tau and sigma, from NUTS on the closed form.
THEOPHYLLINE = np.array([
    [0.463, -2.447, -0.773, 0.685, 0.167, 0.171, 0.699],
    [0.194, 0.073, 0.057, 0.150, 0.078, 0.048, 0.050],
])  # fmt: skip
PANEL_LENGTH = 50


def closed_form(dose, times, own, exp=np.exp):
    ka, ke, volume = own
    return dose * ka / (volume * (ka - ke)) * (exp(-ke * times) - exp(-ka * times))


def by_nuts(model):
    options = {"chains": 2, "draws": 4000, "target_accept": 0.9, "nuts_sampler": "pymc"}
    values = draws_of(sample(model, None, 0, **options), model)
    print(f"NUTS has a least ESS of {least_ess(values):.0f}.")
    return np.array([values.mean((0, 1)), values.std((0, 1))])


def native_theophylline(data):
    subject = data["subject"].to_numpy() - 1
    with pm.Model() as model:
        rates, sigma = theophylline.population(np.unique(subject))
        mean = closed_form(
            data["dose"].values, data["time"].values, [rates[subject, k] for k in range(3)], pt.exp
        )
        pm.Normal("conc", mean, sigma, observed=data["conc"].values)
    return model


def runs(name, make, reference, steps, seeds, meter=None):
    """The first parameters are scored, as many as the `reference` has."""
    model = metered(make, meter) if meter else make()

    def scored(result):
        return draws_of(result, model)[..., : len(reference[0])], reference

    for step, seed in itertools.product(steps, seeds):
        yield {"Problem": name} | default_run(
            model, step, seed, scored, meter, len(model.potentials)
        )


def subjects_as_black_boxes(data, solver):
    def log_likelihood(rates, sigma, dose, times, measured):
        squares = ((measured - solver(dose, times, rates)) / sigma) ** 2
        total = -0.5 * squares.sum() - len(times) * np.log(np.sqrt(2 * np.pi) * sigma)
        return total if np.isfinite(total) else -np.inf

    groups = data.groupby("subject")
    with pm.Model() as model:
        rates, sigma = theophylline.population(list(groups.groups))
        for k, (subject, rows) in enumerate(groups):
            own = rows["dose"].iloc[0], rows["time"].to_numpy(), rows["conc"].to_numpy()
            ada.BlackBox(f"subject {subject:g}", log_likelihood, rates[k], sigma, *own)
    return model


def real_subjects(steps, seeds):
    data = theophylline.read(data_file("theophylline.csv"))
    make = functools.partial(subjects_as_black_boxes, data, theophylline.concentrations)
    return runs("theophylline", make, THEOPHYLLINE, steps, seeds, Meter())


def simulated_subjects(steps, seeds, count=100):
    data = theophylline.simulate(count, seed=1)
    make = functools.partial(subjects_as_black_boxes, data, closed_form)
    reference = by_nuts(native_theophylline(data))
    return runs(f"{count} subjects", make, reference, steps, seeds, Meter())


def panel_priors(count):
    """Each series' drift, and the persistence and the two noise sds that all share."""
    mu, tau = pm.Normal("mu", 0, 1), pm.HalfNormal("tau", 1)
    shared = pm.Uniform("a", -1, 1), pm.HalfNormal("q", 1), pm.HalfNormal("r", 1)
    return mu + tau * pm.Normal("z", shape=count), *shared


def panel_data(lengths, seed=1):
    rng, series = np.random.default_rng(seed), []
    for length in lengths:
        drift, states = rng.normal(0.3, 0.4), [rng.normal()]
        for _ in range(length):
            states.append(rng.normal(drift + 0.7 * states[-1], 0.6))
        series.append(rng.normal(states[1:], 0.5))
    return series


def panel_model(series, **options):
    with pm.Model() as model:
        drifts, a, q, r = panel_priors(len(series))
        for k, y in enumerate(series):
            ada.StateSpace(
                f"y{k}",
                initial=pm.Normal.dist(0, 1),
                transition=lambda x, drift=drifts[k]: pm.Normal.dist(drift + a * x, q),
                observation=lambda x: pm.Normal.dist(x, r),
                observed=y,
                **options,
            )
    return model


def kalman_panel(series):
    """The Kalman filter's likelihood, as the multivariate normal that it factorises."""
    lags = np.subtract.outer(np.arange(1, len(series[0]) + 1), np.arange(len(series[0]) + 1))
    with pm.Model() as model:
        drifts, a, q, r = panel_priors(len(series))
        loadings = (lags >= 0) * a ** np.abs(lags)
        start, steps = loadings[:, :1], loadings[:, 1:]
        covariance = start @ start.T + q**2 * steps @ steps.T + r**2 * np.eye(len(lags))
        factor = pt.linalg.cholesky(covariance)
        residuals = np.transpose(series) - steps.sum(1)[:, None] * drifts
        white = pt.linalg.solve_triangular(factor, residuals, lower=True)
        pm.Potential("y", -0.5 * (white**2).sum() - len(series) * pt.log(pt.diag(factor)).sum())
    return model


def panel(steps, seeds, count=40):
    series = panel_data([PANEL_LENGTH] * count)
    make, reference = functools.partial(panel_model, series), by_nuts(kalman_panel(series))
    return runs(f"{count} series", make, reference, steps, seeds)


PARTS = {"real": real_subjects, "simulated": simulated_subjects, "panel": panel}

if __name__ == "__main__":
    parser = tables.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {list(PARTS)}")
    parser.add_argument("--steps", nargs="+", default=["DA"])
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    each = (
        run for part in options.parts for run in PARTS[part](options.steps, range(options.seeds))
    )
    tables.report("hierarchical", summarised(list(shown(each))), options.write)
