"""A measles outbreak as a stochastic SIR model: fit, latent infections, and a forecast."""

import command_line
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from csv_data import read_columns

import pymc_ada as ada

POPULATION = 38_000
RECOVERY_RATE = 2.0  # Per week.
TRUTH = {"beta": 3.63, "rho": 0.056, "eta": 0.61}


def sir_model(cases, weeks=None, particles=None, filter="auto"):
    with pm.Model() as model:
        beta = pm.LogNormal("beta", np.log(4), 0.5)  # Contacts per week.
        rho = pm.Beta("rho", 2, 8)  # The share of cases that are reported.
        eta = pm.Beta("eta", 6, 4)  # The share who are susceptible at first.

        def transition(S, I, H, dt):  # noqa: E741
            infections = pm.Binomial.dist(S, 1 - pt.exp(-beta * I * dt / POPULATION))
            recoveries = pm.Binomial.dist(I, 1 - pt.exp(-RECOVERY_RATE * dt))
            return {"S": S - infections, "I": I + infections - recoveries, "H": H + recoveries}

        ada.StateSpace(
            "cases",
            initial={"S": pt.round(eta * POPULATION), "I": 1, "H": 0},
            transition=transition,
            observation=lambda H: pm.NegativeBinomial.dist(mu=rho * H, alpha=10),
            observed=cases,
            times=weeks,
            t0=0,
            dt=1 / 7,
            accumulators=["H"],
            particles=particles,
            filter=filter,
        )
    return model


def simulate(seed, weeks=42):
    """One outbreak that took off, up to its peak, so that there is something to forecast."""
    with pm.do(sir_model(np.zeros(weeks)), TRUTH):
        outbreaks = pm.sample_prior_predictive(200, random_seed=seed)["prior_predictive"]["cases"]
    cases = next(cases for cases in outbreaks.values[0] if cases.sum() > 150)
    return cases[: cases.argmax() + 1]


def main():
    parser = command_line.parser(__doc__, "the columns week and cases")
    parser.add_argument("--forecast", type=int, default=8, help="the number of weeks")
    args = parser.parse_args()
    if args.data:
        data = read_columns(args.data, "week", "cases")
        cases, weeks = data["cases"].to_numpy(), data["week"].to_numpy()
    else:
        cases, weeks = simulate(args.seed), None

    tune, draws, paths = (30, 50, 10) if args.quick else (1000, 1000, 400)
    with sir_model(cases, weeks):
        result = pm.sample(
            draws, tune=tune, step=ada.ADA(), chains=2, cores=2, random_seed=args.seed
        )
        past = ada.latent_paths(result, draws=paths, random_seed=args.seed)
        future = ada.forecast(result, steps=args.forecast, draws=paths, random_seed=args.seed)
    posterior = ada.compare_posteriors({"ADA": result})
    command_line.report("Posterior", posterior, args.output / "sir_posterior.csv")
    figure = ada.plot_paths(past, future, var_names=["I", "cases"], observed={"cases": cases})
    command_line.save(figure, args.output / "sir_paths.png")


if __name__ == "__main__":
    main()
