"""A Lotka-Volterra model of lynx and hare pelts: a SciPy ODE solver as an ada.Solver."""

import command_line
import numpy as np
import pymc as pm
from csv_data import DataError, read_columns
from lotka_volterra import log_pelts

import pymc_ada as ada

TRUTH = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "u0": 34.0, "v0": 5.9}
TRUTH |= {"s": [0.25, 0.25]}


def dynamics():
    """The rates of birth, of being eaten, of death and of feeding, and the first year's numbers."""
    return (
        pm.TruncatedNormal("alpha", 1, 0.5, lower=0),
        pm.TruncatedNormal("beta", 0.05, 0.05, lower=0),
        pm.TruncatedNormal("gamma", 1, 0.5, lower=0),
        pm.TruncatedNormal("delta", 0.05, 0.05, lower=0),
        pm.LogNormal("u0", np.log(10), 1),
        pm.LogNormal("v0", np.log(10), 1),
    )


def lynx_hare_model(years, pelts, solver=log_pelts):
    with pm.Model(coords={"year": years, "species": ["hare", "lynx"]}) as model:
        logs = ada.Solver("log_pelts", solver, years, *dynamics(), dims=("year", "species"))
        sds = pm.LogNormal("s", -1, 1, dims="species")
        pm.LogNormal("pelts", logs, sds, observed=pelts, dims=("year", "species"))
    return model


def main():
    args = command_line.parser(__doc__, "the columns year, hare and lynx").parse_args()
    if args.data:
        data = read_columns(args.data, "year", "hare", "lynx")
        years, pelts = data["year"].to_numpy(), data[["hare", "lynx"]].to_numpy()
        if not (np.diff(years) > 0).all() or (pelts <= 0).any():
            raise DataError(f"--data {args.data}: years must increase, and pelts be above zero.")
    else:
        years = np.arange(1900.0, 1921)
        noise = np.random.default_rng(args.seed).normal(0, 0.25, (len(years), 2))
        pelts = np.exp(log_pelts(years, *list(TRUTH.values())[:6]) + noise)

    draws, chains = (100, 1) if args.quick else (1000, 4)
    shown, truth = list(TRUTH), None if args.data else TRUTH
    with lynx_hare_model(years, pelts):
        runs = {"ADA": pm.sample(draws, step=ada.ADA(), chains=chains, random_seed=args.seed)}
        figure = ada.plot_posteriors(runs, var_names=shown, priors=True, true_values=truth)
    command_line.report("Efficiency", ada.compare(runs).T, args.output / "lynx_hare_efficiency.csv")
    posteriors = ada.compare_posteriors(runs, var_names=shown)
    command_line.report("Posterior", posteriors, args.output / "lynx_hare_posterior.csv")
    command_line.save(figure, args.output / "lynx_hare_posterior.png")


if __name__ == "__main__":
    main()
