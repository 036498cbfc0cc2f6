"""The paper's Ricker study: all four samplers on one population model."""

import command_line
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from csv_data import read_columns

import pymc_ada as ada

TRUTH = {"log_r": 3.8, "log_phi": 2.3, "log_sigma": -1.2}


def ricker_model(counts, times=None, particles=1000, as_authors=False, filter="auto"):
    """`as_authors` gives the start and the prior that the paper's program used."""
    with pm.Model() as model:
        log_r = pm.Uniform("log_r", 0, 10)
        log_phi = pm.Uniform("log_phi", 0, 4)
        log_sigma = pm.Uniform("log_sigma", -10, 1)
        if as_authors:
            pm.Potential("jacobian", log_r + log_phi + log_sigma)
        ada.StateSpace(
            "y",
            initial=pm.Uniform.dist(1, 30) if as_authors else 7.0,
            transition=lambda x: pm.LogNormal.dist(log_r + pt.log(x) - x, pt.exp(log_sigma)),
            observation=lambda x: pm.Poisson.dist(pt.exp(log_phi) * x),
            observed=counts,
            times=times,
            t0=None if times is None else times[0] - 1,
            dt=1,
            particles=particles,
            filter=filter,
        )
    return model


def simulate(rng, length=50):
    r, phi, sigma = np.exp(list(TRUTH.values()))
    x, counts = 7.0, []
    for _ in range(length):
        x *= r * np.exp(rng.normal(0, sigma) - x)
        counts.append(rng.poisson(phi * x))
    return np.array(counts)


def print_summary(costs, posteriors):
    calls = costs["calls"] + costs["training_calls"]
    each = calls / costs["least_ess"]
    shifts = posteriors["shift_in_sds"].abs().groupby("run").max()
    print(f"\n{'Sampler':<20}{'Exact':>6}{'All calls':>11}{'ESS':>8}{'Calls/ESS':>11}{'Shift':>8}")
    for name, exact in costs["exact"].items():
        print(
            f"{name:<20}{'yes' if exact else 'no':>6}{calls[name]:>11,}"
            f"{costs['least_ess'][name]:>8,.0f}{each[name]:>11.2f}{shifts[name]:>8.2f}"
        )
    print(
        "\nThe first four are the paper's samplers, and the last two are this package's defaults.\n"
        "All calls include tuning, and the pilot run for the samplers that need one.\n"
        "ESS is the least effective sample size. Shift is a mean's largest distance from\n"
        "PMCMC's, in posterior sds.\n"
    )
    for name in ("DA", "ADA"):
        plain, published = each[["PMCMC", f"{name}, as published"]] / each[name]
        print(f"For each effective draw, PMCMC needs {plain:.0f} times the calls of {name},")
        print(f"and the paper's {name} needs {published:.0f} times.")


def main():
    parser = command_line.parser(__doc__, "the columns t and y")
    parser.add_argument("--as-authors", action="store_true", help="the paper's start and prior")
    parser.add_argument("--draws", type=int, default=8000, help="for each of two chains")
    args = parser.parse_args()
    if args.data:
        data = read_columns(args.data, "t", "y")
        counts, times = data["y"].to_numpy(), data["t"].to_numpy()
    else:
        # Some series allow sigma near zero, where no filter is quiet enough. This one does not.
        counts, times = simulate(np.random.default_rng(7)), None

    def sample(step, tune, draws):
        if args.quick:
            tune, draws = min(tune, 300), 300
        options = {"chains": 2, "cores": 2, "random_seed": args.seed, "progressbar": False}
        return pm.sample(draws, tune=tune, step=step, **options)

    with ricker_model(counts, times, as_authors=args.as_authors, filter="bootstrap"):
        runs = {"PMCMC": sample(ada.PMCMC(), 2000, 2 * args.draws)}
        runs["MCWM"] = pilot = sample(ada.MCWM(), 2000, args.draws // 2)
        runs["DA, as published"] = sample(ada.DA.as_published(pilot), 0, args.draws)
        runs["ADA, as published"] = sample(ada.ADA.as_published(pilot), 0, args.draws)
        cases = ada.case_table(runs["ADA, as published"], random_seed=args.seed)
    with ricker_model(counts, times, particles=None, as_authors=args.as_authors):
        runs["DA"] = sample(ada.DA(), 2000, args.draws // 2)
        runs["ADA"] = sample(ada.ADA(), 2000, args.draws // 2)
        truth = None if args.data else TRUTH
        figure = ada.plot_posteriors(runs, true_values=truth)

    costs, posteriors = ada.compare(runs), ada.compare_posteriors(runs, reference="PMCMC")
    command_line.save(figure, args.output / "ricker_posteriors.png")
    for name, table in {"efficiency": costs.T, "posteriors": posteriors, "cases": cases}.items():
        table.to_csv(path := args.output / f"ricker_{name}.csv")
        print(f"Wrote {path}")
    print_summary(costs, posteriors)


if __name__ == "__main__":
    main()
