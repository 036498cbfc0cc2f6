"""Hierarchical models with one term for each subject: calls, errors and time of a default run.

Each run has 4 chains of 1,000 draws and no initvals. A call is one evaluation of every term.
"""

import argparse
import time

import calls
import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import theophylline
from measures import draws_of, errors, least_ess, sample
from scipy import stats
from timing import table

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


def counted_runs(title, make, reference, steps, seeds):
    counter, rows, began = calls.Counter(), {}, time.process_time()
    model = counter.build(make)
    terms, scored = len(model.potentials), len(reference[0])
    for kind in steps:
        step, setting_up = getattr(ada, kind)(model=model), time.process_time() - began
        for seed in seeds:
            counter.calls, counter.seconds, began = 0, 0.0, time.process_time()
            result = sample(model, step, seed, chains=4)
            own = time.process_time() - began - counter.seconds + setting_up
            values, total = draws_of(result, model), counter.calls // terms
            rows[kind, seed] = {
                "calls": total,
                "training": total - int(result["sample_stats"]["likelihood_calls"].sum()),
                **errors(values[..., :scored], reference),
                "least ESS": least_ess(values),
                "own seconds": own,
            }
        began = time.process_time()
    table(title, rows)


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


def real_subjects(steps, seeds, solver=theophylline.concentrations):
    data = theophylline.read(problems.DATA / "theophylline.csv")
    make = lambda: subjects_as_black_boxes(data, solver)  # noqa: E731
    counted_runs("Theophylline", make, THEOPHYLLINE, steps, seeds)


def simulated_subjects(steps, seeds, count=100):
    data = theophylline.simulate(count, seed=1)
    make = lambda: subjects_as_black_boxes(data, closed_form)  # noqa: E731
    counted_runs(f"{count} subjects", make, by_nuts(native_theophylline(data)), steps, seeds)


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
    series, rows = panel_data([PANEL_LENGTH] * count), {}
    reference = by_nuts(kalman_panel(series))
    for kind in steps:
        for seed in seeds:
            began, model = time.process_time(), panel_model(series)
            result = sample(model, getattr(ada, kind)(model=model), seed, chains=4)
            minutes, values = (time.process_time() - began) / 60, draws_of(result, model)
            rows[kind, seed] = {
                "calls": int(result["sample_stats"]["calls_so_far"][:, -1].sum()),
                **errors(values, reference),
                "least ESS": least_ess(values),
                "most particles": int(result["sample_stats"]["particles"].max()),
                "CPU minutes": minutes,
            }
    table(f"A panel of {count} series", rows)


def _draws_per_effective_one(variances, in_blocks, rng, length=20_000):
    """For a shared parameter and for the worst subject, if noise alone causes rejections."""
    sds = np.sqrt(variances)
    held, values, path = variances / 2 + sds * rng.normal(size=len(sds)), np.zeros(len(sds) + 1), []
    for k in range(length):
        fresh = -variances / 2 + sds * rng.normal(size=len(sds))
        if in_blocks and k % 2:  # Each subject by itself, in one call.
            moves = np.append(False, np.log(rng.random(len(sds))) < fresh - held)
        else:
            moves = np.full(len(values), np.log(rng.random()) < (fresh - held).sum())
        held = np.where(moves[1:], fresh, held)
        values = np.where(moves, stats.norm.ppf(rng.random(len(values))), values)
        path.append(values)
    path = np.array(path)[None]
    return length / least_ess(path[..., :1]), length / least_ess(path[..., 1:])


def noise(_steps, _seeds, count=40):
    """Filters of equal length whose variances, for equal particles, span a factor of 100."""
    rng, needs, rows = np.random.default_rng(0), np.geomspace(0.01, 1, count), {}
    shares = {"equal": np.ones(count), "by variance": np.sqrt(needs)}
    for name, in_blocks in ("equal", False), ("by variance", False), ("by variance", True):
        costs = []
        for total in (0.5, 1.0, 2.0, 4.0):  # The variance of the sum.
            particles = shares[name] * (needs / shares[name]).sum() / total
            waits = _draws_per_effective_one(needs / particles, in_blocks, rng)
            costs.append(particles.sum() * np.array(waits))
        best = min(costs, key=max)
        rows[name + ", with block updates" * in_blocks] = {"shared": best[0], "subject": best[1]}
    table("Work for an effective draw, at the best total of particles", rows)


PARTS = {"real": real_subjects, "simulated": simulated_subjects, "panel": panel, "noise": noise}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {list(PARTS)}")
    parser.add_argument("--steps", nargs="+", default=["DA", "ADA"])
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    for part in args.parts:
        PARTS[part](args.steps, range(args.seeds))
