"""The field's two standard models: cholera in Dhaka, and measles in London.

They are those of King, Ionides, Pascual and Bouma (2008), and of He, Ionides and King (2010).
Time is in years.
"""

import measles
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from csv_data import read_columns
from data_folder import data_file

import pymc_ada as ada

SEASONS = [f"seas{k}" for k in range(1, 7)]
LOG_CONTACTS = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
LOG_RESERVOIR = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])


def _shares(names, weights):
    return dict(zip(names, np.divide(weights, sum(weights))))


DHAKA = {"recovery": 20.8, "waning": 19.1, "fatality": 0.06, "drift": -0.00498}
DHAKA |= {"log_contacts": LOG_CONTACTS, "noise": 3.13, "reporting": 0.23}


def dhaka_model(parameters=DHAKA.copy, **options):
    """`parameters` is called inside the model."""
    deaths = read_columns(data_file("dhaka_cholera.csv"), "time", "deaths")
    table = read_columns(
        data_file("dhaka_covariates.csv"), "time", "trend", "dpopdt", "pop", *SEASONS
    )
    shares = _shares(["S", "I", "R1", "R2", "R3"], [0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
    with pm.Model() as model:
        recovery, waning, fatality, drift, log_contacts, noise, reporting = parameters().values()
    waning, death = 3 * waning, 0.02

    def transition(S, I, R1, R2, R3, M, failed, trend, dpopdt, pop, seasons, dt):  # noqa: E741
        beta = pt.exp(drift * trend + seasons @ log_contacts) + pm.Normal.dist(0, noise / dt**0.5)
        infections = (pt.exp(seasons @ LOG_RESERVOIR) + beta * I / pop) * S
        new = {
            "S": S + dt * (dpopdt + death * pop - infections - death * S + waning * R3),
            "I": I + dt * (infections - (fatality + death + recovery) * I),
            "R1": R1 + dt * (recovery * I - (waning + death) * R1),
            "R2": R2 + dt * (waning * R1 - (waning + death) * R2),
            "R3": R3 + dt * (waning * R2 - (waning + death) * R3),
        }
        failed |= (new["S"] < 0) | (new["I"] < 0)  # The others follow I.
        # A failed particle has weight zero, and must stay finite until then.
        new = {name: pt.maximum(value, 0) for name, value in new.items()}
        return new | {"M": M + dt * fatality * I, "failed": failed}

    with model:
        ada.StateSpace(
            "deaths",
            initial=lambda pop: (
                {k: s * pop for k, s in shares.items()} | {"M": 0.0, "failed": False}
            ),
            transition=transition,
            observation=lambda M, failed: pm.Normal.dist(M, pt.switch(failed, 1e-9, reporting * M)),
            observed=deaths["deaths"],
            times=deaths["time"],
            t0=1891,
            dt=1 / 240,
            covariates={**table[["trend", "dpopdt", "pop"]], "seasons": table[SEASONS].to_numpy()},
            covariate_times=table["time"],
            accumulators=["M"],
            **options,
        )
    return model


def london_model(parameters=measles.LONDON.copy, **options):
    cases = read_columns(data_file("london_measles.csv"), "time", "cases")
    table = read_columns(data_file("london_covariates.csv"), "time", "pop", "birthrate")
    with pm.Model() as model:
        measles.add_series(cases, table, **parameters(), **options)
    return model
