"""Theophylline in twelve subjects: a hierarchical model with one SciPy ODE solver for each."""

import command_line
import numpy as np
import pandas as pd
import pymc as pm
from csv_data import DataError, read_columns
from scipy.integrate import odeint

import pymc_ada as ada

RATES = ["ka", "ke", "V"]  # Absorption and elimination per hour, and litres per kilogram.
TRUTH = {"mu": [0.45, -2.45, -0.77], "tau": [0.65, 0.15, 0.17], "sigma": 0.7}
HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def concentrations(dose, times, own):
    """The dose passes from the gut to the blood, and leaves that."""
    ka, ke, volume = own
    rates = np.array([[-ka, 0], [ka, -ke]])
    amounts, report = odeint(
        lambda y, _: rates @ y, [dose, 0], [0, *times], Dfun=lambda *_: rates, full_output=True
    )
    return amounts[1:, 1] / volume if "successful" in report["message"] else np.nan * times


def population(subjects):
    """Each subject's rates, and the sd of a measurement."""
    model = pm.modelcontext(None)
    model.add_coords({"subject": subjects, "rate": RATES})
    mu = pm.Normal("mu", [0.4, -2.5, -0.8], 0.5, dims="rate")
    tau = pm.HalfNormal("tau", 0.5, dims="rate")
    sigma = pm.HalfNormal("sigma", 1)
    return pm.math.exp(mu + tau * pm.Normal("z", dims=("subject", "rate"))), sigma


def theophylline_model(data, solver=concentrations):
    groups = data.groupby("subject")
    with pm.Model() as model:
        rates, sigma = population(list(groups.groups))
        for k, (subject, rows) in enumerate(groups):
            given = rows["dose"].iloc[0], rows["time"].to_numpy()
            predicted = ada.Solver(f"predicted {subject:g}", solver, *given, rates[k])
            pm.Normal(f"subject {subject:g}", predicted, sigma, observed=rows["conc"].to_numpy())
    return model


def simulate(subjects, seed):
    rng, tables = np.random.default_rng(seed), []
    for subject in range(1, subjects + 1):
        dose, rates = rng.uniform(3, 6), np.exp(rng.normal(TRUTH["mu"], TRUTH["tau"]))
        conc = rng.normal(concentrations(dose, HOURS, rates), TRUTH["sigma"])
        tables.append(pd.DataFrame({"subject": subject, "dose": dose, "time": HOURS, "conc": conc}))
    return pd.concat(tables)


def read(path):
    data = read_columns(path, "subject", "dose", "time", "conc").dropna(subset="conc")
    if data.isna().any(axis=None) or (data[["dose", "time"]] < 0).any(axis=None):
        raise DataError(f"--data {path}: each conc needs a subject, and a dose and time from 0 up.")
    if (data.groupby("subject")["dose"].nunique() > 1).any():
        raise DataError(f"--data {path}: each subject must have one dose, in all of its rows.")
    return data.sort_values(["subject", "time"])


def main():
    args = command_line.parser(__doc__, "the columns subject, dose, time and conc").parse_args()
    data = read(args.data) if args.data else simulate(4 if args.quick else 12, args.seed)
    draws, chains = (50, 1) if args.quick else (1000, 4)
    shown, truth = list(TRUTH), None if args.data else TRUTH
    with theophylline_model(data):
        step = ada.ADA()
        runs = {"ADA": pm.sample(draws, step=step, chains=chains, random_seed=args.seed)}
        figure = ada.plot_posteriors(runs, var_names=shown, true_values=truth)
    efficiency, posterior = ada.compare(runs).T, ada.compare_posteriors(runs, var_names=shown)
    command_line.report("Efficiency", efficiency, args.output / "theophylline_efficiency.csv")
    command_line.report("Posterior", posterior, args.output / "theophylline_posterior.csv")
    command_line.save(figure, args.output / "theophylline_posterior.png")


if __name__ == "__main__":
    main()
