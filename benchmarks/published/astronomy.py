"""Distances in a flat universe with w(a) = w0 + wa (1 - a), and the orbits of two planets."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from data_folder import data_file

from published.problem import Problem, jit, positions

LIGHT_SPEED = 299792.458  # km/s


@jit
def inverse_expansion(z, matter, w0, wa):
    dark = np.exp(3 * (1 + w0 + wa) * np.log1p(z) - 3 * wa * z / (1 + z))
    return 1 / np.sqrt(matter * (1 + z) ** 3 + (1 - matter) * dark)


@jit
def comoving_distances(redshifts, matter, w0, wa):
    """Integrate 1 / E(z) up to rising redshifts, by three Gauss-Legendre nodes between each two."""
    out, total, last = np.empty(len(redshifts)), 0.0, 0.0
    for i, z in enumerate(redshifts):
        half = (z - last) / 2
        for node, weight in ((-(0.6**0.5), 5 / 9), (0.0, 8 / 9), (0.6**0.5, 5 / 9)):
            total += half * weight * inverse_expansion(last + half * (1 + node), matter, w0, wa)
        out[i], last = total, z
    return out


def pantheon():
    """Scolnic and others (2018): 40 bins of supernovae with their covariance, in flat wCDM."""
    z, y, sds = np.loadtxt(data_file("field/lcparam_DS17f.txt"), usecols=(1, 4, 5)).T.copy()
    covariance = np.loadtxt(data_file("field/sys_DS17f.txt"))[1:].reshape(40, 40) + np.diag(sds**2)

    def moduli(theta):  # For H0 = 70.
        distances = comoving_distances(z, theta[0], theta[1], 0.0)
        return 25 + 5 * np.log10((1 + z) * distances * LIGHT_SPEED / 70)

    def build(solver):
        with pm.Model() as model:
            theta = pt.stack([pm.Uniform("Om", 0, 1), pm.Uniform("w", -3, 0)])
            pm.MvNormal("y", solver(theta) + pm.Uniform("M", -20, -18), cov=covariance, observed=y)
        return model

    return Problem(moduli, build)


@jit
def desi_forward(redshifts, kinds, theta):
    """Return the transverse, radial or mean distance of each datum, in Mpc/h."""
    out = comoving_distances(redshifts, theta[0], theta[1], theta[2])
    for i, z in enumerate(redshifts):
        if kinds[i] > 0:
            radial = inverse_expansion(z, theta[0], theta[1], theta[2])
            out[i] = radial if kinds[i] == 1 else (z * out[i] ** 2 * radial) ** (1 / 3)
    return out * LIGHT_SPEED / 100


def desi():
    """DESI (2025): baryon acoustic oscillations of DR2 alone, with the paper's priors."""
    stem = "field/desi_gaussian_bao_ALL_GCcomb"
    data = pd.read_csv(
        data_file(f"{stem}_mean.txt"), sep=" ", comment="#", names=["z", "y", "kind"]
    )
    y, covariance = data.y.to_numpy(), np.loadtxt(data_file(f"{stem}_cov.txt"))
    kinds = positions(data.kind, ["DM_over_rs", "DH_over_rs", "DV_over_rs"])

    def build(solver):
        with pm.Model() as model:
            matter, w0, wa = (
                pm.Uniform("Om", 0.01, 0.99),
                pm.Uniform("w0", -3, 1),
                pm.Uniform("wa", -3, 2),
            )
            pm.Potential("early_matter_domination", pt.switch(w0 + wa < 0, 0.0, -np.inf))
            ruler = pm.Uniform("h_rd", 10, 1000)
            pm.MvNormal("y", solver(pt.stack([matter, w0, wa])) / ruler, cov=covariance, observed=y)
        return model

    return Problem(functools.partial(desi_forward, np.array(data.z), kinds), build)


@jit
def k2_24_forward(times, theta):
    """theta holds two periods, transit times, amplitudes, eccentricities and periastra."""
    out = np.zeros(len(times))
    for planet in range(2):
        period, transit, amplitude, e, omega = theta[planet::2]
        at_transit = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(np.pi / 4 - omega / 2))
        phase, along, across = (
            at_transit - e * np.sin(at_transit),
            np.cos(omega),
            np.sqrt(1 - e * e) * np.sin(omega),
        )
        for i, t in enumerate(times):
            mean = (phase + 2 * np.pi * (t - transit) / period) % (2 * np.pi)
            anomaly = mean + 0.85 * e * np.sign(np.pi - mean)
            for _ in range(50):
                sin, cos = np.sin(anomaly), np.cos(anomaly)
                change = (anomaly - e * sin - mean) / (1 - e * cos)
                if abs(change) < 1e-10:
                    break
                anomaly -= change
            out[i] += amplitude * (((cos - e) * along - sin * across) / (1 - e * cos) + e * along)
    return out


def k2_24():
    """K2-24: radial velocities of two eccentric planets, whose periods are known from transits.

    The priors of K, the jitter and the trend are radvel's, and the eccentricity's is Kipping's.
    """
    data = pd.read_csv(data_file("field/epic203771098.csv"))
    times, y, errors = (np.array(data[name]) for name in ("t", "vel", "errvel"))
    elapsed = times - (times.min() + times.max()) / 2

    def build(solver):
        with pm.Model() as model:
            period = pm.Normal("period", [20.885258, 42.363011], [0.0003, 0.0006])
            transit = pm.Normal("transit", [2072.79438, 2082.62516], [0.0007, 0.0004])
            amplitude = pt.exp(pm.Uniform("log_K", np.log(1e-2), np.log(1e3), shape=2))
            e = pm.Beta("e", 0.867, 3.03, shape=2)
            omega = pm.Uniform("omega", -np.pi, np.pi, shape=2)
            trend = (
                pm.Normal("gamma", 0, 10)
                + pm.Normal("dvdt", 0, 1) * elapsed
                + pm.Normal("curv", 0, 0.1) * elapsed**2
            )
            sd = pt.sqrt(errors**2 + pm.Uniform("jitter", 0, 15) ** 2)
            pm.Normal(
                "y",
                solver(pt.concatenate([period, transit, amplitude, e, omega])) + trend,
                sd,
                observed=y,
            )
        return model

    return Problem(functools.partial(k2_24_forward, times), build)
