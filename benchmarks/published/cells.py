"""Three kinetic models of cells from the PEtab benchmark collection."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from data_folder import data_file

from published.problem import Problem, fed_decay, jit, positions

VOLUME_RATIO = 1.4 / 0.45  # Cytoplasm to nucleus, in Boehm's model.
# The coefficients of the Rosenbrock method RODAS (Hairer and Wanner), whose gamma is 1/4.
RODAS_A = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1],
    ]
)
RODAS_C = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ]
)
# The Dormand-Prince pair: its stages, and the weights of its error estimate.
DOPRI_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
DOPRI_E = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def petab_tables(name):
    """Read the measurements, and the estimated parameters with their bounds."""
    measured, parameters = (
        pd.read_csv(data_file(f"field/{kind}_{name}.tsv"), sep="\t")
        for kind in ("measurementData", "parameters")
    )
    return measured, parameters[parameters.estimate == 1].set_index("parameterId")


def petab_priors(parameters):
    """Declare PEtab's default priors, uniform in log10, and return the natural values."""
    bounds = np.log10(parameters[["lowerBound", "upperBound"]])
    return pt.stack([10 ** pm.Uniform(f"log10_{name}", *row) for name, row in bounds.iterrows()])


def schedule(measured, observables):
    """Return the distinct times, and each measurement's place among those and the observables."""
    times = np.unique(measured.time.to_numpy(float))
    return times, positions(measured.time, times), positions(measured.observableId, observables)


def with_known_noise(forward, measured, parameters):
    def build(solver):
        y, sds = (measured[name].to_numpy(float) for name in ("measurement", "noiseParameters"))
        with pm.Model() as model:
            pm.Normal("y", solver(petab_priors(parameters)), sds, observed=y)
        return model

    return Problem(forward, build)


@jit
def boehm_rates(y, theta, out):
    """y holds the monomers A and B, the dimers AA, AB and BB, the same in the nucleus, and Epo."""
    decay, export_ab, export, import_ab, import_, phos = theta[:6]
    aa, ab, bb = phos * y[8] * y[0] ** 2, phos * y[8] * y[0] * y[1], phos * y[8] * y[1] ** 2
    out[0] = -2 * aa - ab + (2 * export * y[5] + export_ab * y[6]) / VOLUME_RATIO
    out[1] = -2 * bb - ab + (2 * export * y[7] + export_ab * y[6]) / VOLUME_RATIO
    out[2] = aa - import_ * y[2]
    out[3] = ab - import_ab * y[3]
    out[4] = bb - import_ * y[4]
    out[5] = VOLUME_RATIO * import_ * y[2] - export * y[5]
    out[6] = VOLUME_RATIO * import_ab * y[3] - export_ab * y[6]
    out[7] = VOLUME_RATIO * import_ * y[4] - export * y[7]
    out[8] = -decay * y[8]


@jit
def boehm_solve(y, theta, shift, r):
    """Overwrite r with (shift - Jacobian at y)^-1 r, by eliminating all but the monomers."""
    decay, export_ab, export, import_ab, import_, phos = theta[:6]
    p, p_ab, n, n_ab = (
        1 / (shift + import_),
        1 / (shift + import_ab),
        1 / (shift + export),
        1 / (shift + export_ab),
    )
    r[8] /= shift + decay
    a, b, epo = phos * y[8] * y[0], phos * y[8] * y[1], phos * r[8]
    aa, ab, bb = epo * y[0] ** 2, epo * y[0] * y[1], epo * y[1] ** 2
    back, back_ab = export * n * import_ * p, export_ab * n_ab * import_ab * p_ab
    lost, lost_ab = 1 - back, 1 - back_ab
    shared = back_ab * r[3] + export_ab * n_ab * r[6] / VOLUME_RATIO - lost_ab * ab
    ra = r[0] + 2 * (back * r[2] + export * n * r[5] / VOLUME_RATIO - lost * aa) + shared
    rb = r[1] + 2 * (back * r[4] + export * n * r[7] / VOLUME_RATIO - lost * bb) + shared
    m11, m22 = shift + 4 * lost * a + lost_ab * b, shift + 4 * lost * b + lost_ab * a
    inverse = 1 / (m11 * m22 - lost_ab**2 * a * b)
    r[0], r[1] = (m22 * ra - lost_ab * a * rb) * inverse, (m11 * rb - lost_ab * b * ra) * inverse
    r[2] = (r[2] + aa + 2 * a * r[0]) * p
    r[3] = (r[3] + ab + b * r[0] + a * r[1]) * p_ab
    r[4] = (r[4] + bb + 2 * b * r[1]) * p
    r[5] = (r[5] + VOLUME_RATIO * import_ * r[2]) * n
    r[6] = (r[6] + VOLUME_RATIO * import_ab * r[3]) * n_ab
    r[7] = (r[7] + VOLUME_RATIO * import_ * r[4]) * n


@jit
def boehm_forward(times, rows, kinds, theta):
    y, new, r, stages = np.zeros(9), np.empty(9), np.empty(9), np.empty((6, 9))
    y[0], y[1], y[8] = 207.6 * 0.693, 207.6 * 0.307, 1.25e-7
    seen, t, step, count = np.empty((3, len(times))), 0.0, 1e-3, 0
    for when, end in enumerate(times):
        while t < end:
            count += 1
            if count > 5000:
                return np.full(len(rows), np.nan)
            h = min(step, end - t)
            for s in range(6):
                for i in range(9):
                    new[i] = y[i]
                for j in range(s):
                    for i in range(9):
                        new[i] += RODAS_A[s, j] * stages[j, i]
                boehm_rates(new, theta, r)
                for j in range(s):
                    for i in range(9):
                        r[i] += RODAS_C[s, j] / h * stages[j, i]
                boehm_solve(y, theta, 4 / h, r)
                for i in range(9):
                    stages[s, i] = r[i]
            error = 1e-10
            for i in range(9):
                new[i] += r[i]
                error += (r[i] / (1e-5 * ((1e-9 if i == 8 else 0.1) + abs(y[i])))) ** 2 / 9
            if error <= 1:
                t = end if h == end - t else t + h
                for i in range(9):
                    y[i] = new[i]
            step = h * (min(6.0, max(0.2, 0.9 * error**-0.125)) if np.isfinite(error) else 0.2)
        phospho_a, phospho_b = y[3] + 2 * 0.107 * y[2], y[3] + 2 * 0.893 * y[4]
        all_a, all_b = phospho_a + 0.107 * y[0], phospho_b + 0.893 * y[1]
        seen[0, when], seen[1, when], seen[2, when] = (
            phospho_a / all_a,
            phospho_b / all_b,
            all_a / (all_a + all_b),
        )
    return np.array([100 * seen[kinds[i], rows[i]] for i in range(len(rows))])


def boehm():
    """Boehm and others (2014): dimerisation of STAT5, a stiff ODE with 6 rates and 3 noise sds."""
    measured, parameters = petab_tables("Boehm_JProteomeRes2014")
    times, rows, kinds = schedule(measured, ["pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"])

    def build(solver):
        with pm.Model() as model:
            values, y = petab_priors(parameters), measured.measurement.to_numpy(float)
            pm.Normal("y", solver(values[:6]), values[6:][kinds], observed=y)
        return model

    return Problem(functools.partial(boehm_forward, times, rows, kinds), build)


@jit
def bruno_forward(times, experiments, is_substrate, is_b10, theta):
    b10, bcar1, bcar2, bcry, ohb10, zea, k5, kb1, kb2, kc1, kc2, kc4, scale = theta
    out = np.empty(len(times))
    for i, t in enumerate(times):
        experiment = experiments[i]
        if experiment == 1:
            out[i] = b10 * np.exp(-kb2 * t)
        elif experiment == 5:
            out[i] = ohb10 * np.exp(-kc4 * t)
        else:
            if experiment == 2:
                start, loss, gain, onward = bcar1, kb1, kb1, kb2
            elif experiment == 3:
                start, loss, gain, onward = bcar2, scale * kb1, scale * kb1, scale * kb2
            elif experiment == 6:
                start, loss, gain, onward = zea, scale * k5, scale * k5, scale * kc4
            elif is_b10[i]:
                start, loss, gain, onward = bcry, kc1 + kc2, kc1, kb2
            else:
                start, loss, gain, onward = bcry, kc1 + kc2, kc2, kc4
            out[i] = start * (
                np.exp(-loss * t) if is_substrate[i] else gain * fed_decay(loss, onward, t)
            )
    return out


def bruno():
    """Bruno and others (2016): cleavage of carotenoids, linear kinetics with 13 parameters."""
    measured, parameters = petab_tables("Bruno_JExpBot2016")
    forward = functools.partial(
        bruno_forward,
        measured.time.to_numpy(float),
        np.array([int(name[-1]) for name in measured.simulationConditionId]),
        np.array(measured.observableId.isin(["obcar", "obcry", "ozea"])),
        np.array(measured.observableId == "ob10"),
    )
    return with_known_noise(forward, measured, parameters)


@jit
def crauste_forward(times, rows, kinds, theta):
    d_el, d_lm, d_ne, mu_ee, mu_le, mu_ll, mu_n, mu_p, mu_pe, mu_pl, rho_e, rho_p = theta
    y, new, k = np.array([8090.0, 0, 0, 0, 1]), np.empty(5), np.empty((7, 5))
    seen, t, step, count = np.empty((len(times), 5)), 0.0, 1e-3, 0
    for when, end in enumerate(times):
        while t < end:
            count += 1
            if count > 2000 or step < 1e-9:
                return np.full(len(rows), np.nan)
            h = min(step, end - t)
            for s in range(7):
                for i in range(5):
                    new[i] = y[i]
                for j in range(s):
                    for i in range(5):
                        new[i] += h * DOPRI_A[s, j] * k[j, i]
                naive, early, late, pathogen = new[0], new[1], new[2], new[4]
                k[s, 0] = -(mu_n + d_ne * pathogen) * naive
                k[s, 1] = (
                    d_ne * pathogen * naive + (rho_e * pathogen - mu_ee * early - d_el) * early
                )
                k[s, 2] = d_el * early - (mu_ll * late + mu_le * early + d_lm) * late
                k[s, 3] = d_lm * late
                k[s, 4] = (rho_p * pathogen - mu_pe * early - mu_pl * late - mu_p) * pathogen
            error = 1e-10
            for i in range(5):
                total = 0.0
                for j in range(7):
                    total += DOPRI_E[j] * k[j, i]
                error += (h * total / (1e-7 * (0.01 + abs(y[i])))) ** 2 / 5
            if error <= 1:
                t = end if h == end - t else t + h
                for i in range(5):
                    y[i] = new[i]
            step = h * (min(6.0, max(0.2, 0.9 * error**-0.1)) if np.isfinite(error) else 0.2)
        seen[when] = y
    return np.array([seen[rows[i], kinds[i]] for i in range(len(rows))])


def crauste():
    """Crauste and others (2017): CD8 T cells, 12 rates. The ODE blows up in much of the prior."""
    measured, parameters = petab_tables("Crauste_CellSystems2017")
    cells = "Naive", "EarlyEffector", "LateEffector", "Memory"
    places = schedule(measured, [f"observable_{name}" for name in cells])
    return with_known_noise(functools.partial(crauste_forward, *places), measured, parameters)
