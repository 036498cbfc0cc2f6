"""Posteriors that posteriordb defines, each with its log-likelihood as a black box."""

import json
from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from data_folder import data_file
from pymc.distributions.transforms import Ordered
from scipy.special import gammaln

import pymc_ada as ada

jit = numba.njit(error_model="numpy")


LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def load(name):
    fields = json.loads(data_file(f"posteriordb/{name}.json").read_text())
    return SimpleNamespace(**{key: np.array(value, float) for key, value in fields.items()})


def ordered_normal(name, mu, sigma, start, positive=False):
    return pm.Normal(name, mu, sigma, shape=2, transform=Ordered(positive=positive), initval=start)


def transitions(counts):
    return [pm.Dirichlet(f"theta{row + 1}", counts[row]) for row in range(2)]


def triangle(*columns):
    """The R factor of [X, y]: with the number of rows, a regression's sufficient statistic."""
    return np.linalg.qr(np.column_stack(columns), mode="r")


@jit
def normal(x, mu, sigma):
    return -0.5 * ((x - mu) / sigma) ** 2 - np.log(sigma) - LOG_ROOT_2PI


@jit
def regression(beta, sigma, R, n):
    squares = 0.0
    for row in R:
        squares += (np.sum(row[:-1] * beta) - row[-1]) ** 2
    return -0.5 * squares / sigma**2 - n * (np.log(sigma) + LOG_ROOT_2PI)


# The L-stable SDIRK method of order 4 in Hairer and Wanner. Its last stage is the step.
SDIRK = np.array([
    [1 / 4, 0, 0, 0, 0],
    [1 / 2, 1 / 4, 0, 0, 0],
    [17 / 50, -1 / 25, 1 / 4, 0, 0],
    [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
])  # fmt: skip


NODES = SDIRK.sum(axis=1)


@jit
def one_comp(k_a, K_m, V_m, D, V, times):
    """C' = k_a (D/V) exp(-k_a t) - (V_m/V) C / (K_m + C). Each implicit stage is a quadratic."""
    out, t, C, slopes = np.empty(len(times)), 0.0, 0.0, np.empty(5)
    for n, end in enumerate(times):
        for step in range(60 if n == 0 else 6, 0, -1):
            h = end * 0.85 ** (step - 1) - t if n == 0 else (end - t) / step  # Finer near t = 0.
            start = C
            for i in range(5):
                known = start
                for j in range(i):
                    known += h * SDIRK[i, j] * slopes[j]
                c = known + h / 4 * k_a * D / V * np.exp(-k_a * (t + NODES[i] * h))
                b = K_m + h / 4 * V_m / V - c
                root = np.sqrt(b * b + 4 * c * K_m)
                C = 2 * c * K_m / (root + b) if b > 0 else (root - b) / 2
                slopes[i] = (C - known) * 4 / h
            t += h
        out[n] = C
    return out


@jit
def one_comp_fit(k_a, K_m, V_m, sigma, D, V, times, C_hat):
    C = one_comp(k_a, K_m, V_m, D, V, times)
    if not (C > 0).all():
        return -np.inf
    return (normal(np.log(C_hat), np.log(C), sigma) - np.log(C_hat)).sum()


@jit
def kernel_root(x, rho, alpha, nugget):
    """The Cholesky factor of a squared-exponential covariance, or NaNs if there is none."""
    gaps = x.reshape(-1, 1) - x
    covariance = alpha**2 * np.exp(-0.5 * (gaps / rho) ** 2) + nugget * np.eye(len(x))
    try:
        return np.linalg.cholesky(covariance)
    except Exception:
        return covariance * np.nan


@jit
def gp_fit(rho, alpha, sigma, x, y):
    L = kernel_root(x, rho, alpha, sigma)  # The reference adds sigma, not its square.
    total, z = 0.0, np.zeros(len(y))
    for i in range(len(y)):
        mean = np.sum(L[i] * z)
        z[i] = (y[i] - mean) / L[i, i]
        total += normal(y[i], mean, L[i, i])
    return total if np.isfinite(total) else -np.inf


@jit
def gp_poisson_fit(rho, alpha, f_tilde, x, k, log_factorials):
    f = (kernel_root(x, rho, alpha, 1e-10) * f_tilde).sum(axis=1)
    total = np.sum(k * f - np.exp(f)) - log_factorials
    return total if np.isfinite(total) else -np.inf


@jit
def forward(theta1, theta2, first, second):
    """Two hidden states, given each one's log-emissions. Both start with weight 1."""
    total, p, q = 0.0, 1.0, 1.0
    for a, b in zip(first, second):
        top = max(a, b)
        p, q = p * np.exp(a - top), q * np.exp(b - top)
        total += top + np.log(p + q)
        p, q = (p * theta1[0] + q * theta2[0]) / (p + q), (p * theta1[1] + q * theta2[1]) / (p + q)
    return total if np.isfinite(total) else -np.inf


@jit
def drive_0_fit(theta1, theta2, phi, lam, u, v):
    logs = [np.log(phi[k] * lam[k]) - phi[k] * u - lam[k] * v for k in range(2)]
    return forward(theta1, theta2, logs[0], logs[1])


@jit
def schools_fit(theta, y, sigma):
    return normal(y, theta, sigma).sum()


def one_comp_mm_elim_abs():
    d = load("one_comp_mm_elim_abs")
    with pm.Model() as model:
        params = [pm.HalfCauchy(name, 1) for name in ("k_a", "K_m", "V_m", "sigma")]
        ada.BlackBox("fit", one_comp_fit, *params, d.D, d.V, d.times, d.C_hat)
    return model


def arK():
    y = load("arK").y
    n = len(y) - 5
    R = triangle(np.ones(n), *(y[5 - lag : -lag] for lag in range(1, 6)), y[5:])
    with pm.Model() as model:
        alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=5)
        sigma = pm.HalfCauchy("sigma", 2.5)
        ada.BlackBox("fit", regression, pt.concatenate([alpha[None], beta]), sigma, R, n)
    return model


def gp_regr():
    d = load("gp_regr")
    with pm.Model() as model:
        rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
        ada.BlackBox("fit", gp_fit, rho, alpha, pm.HalfNormal("sigma", 1), d.x, d.y)
    return model


def gp_pois_regr():
    d = load("gp_pois_regr")
    with pm.Model() as model:
        rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
        f_tilde = pm.Normal("f_tilde", shape=len(d.x))
        covariance = alpha**2 * pt.exp(-0.5 * ((d.x[:, None] - d.x) / rho) ** 2)
        pm.Deterministic("f", pt.linalg.cholesky(covariance + 1e-10 * np.eye(len(d.x))) @ f_tilde)
        ada.BlackBox("fit", gp_poisson_fit, rho, alpha, f_tilde, d.x, d.k, gammaln(d.k + 1).sum())
    return model


def bball_drive_event_0():
    d = load("bball_drive_event_0")
    with pm.Model() as model:
        thetas = transitions(d.alpha)
        rates = [ordered_normal(n, [0, 3], 1, [1.0, 3.0], positive=True) for n in ("phi", "lambda")]
        ada.BlackBox("fit", drive_0_fit, *thetas, *rates, d.u, d.v)
    return model


def eight_schools_noncentered():
    d = load("eight_schools_noncentered")
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("theta_trans", shape=8))
        ada.BlackBox("fit", schools_fit, theta, d.y, d.sigma)
    return model


def kilpisjarvi():
    d = load("kilpisjarvi")
    R = triangle(np.ones_like(d.x), d.x, d.y)
    with pm.Model() as model:
        line = pm.Normal("alpha", d.pmualpha, d.psalpha), pm.Normal("beta", d.pmubeta, d.psbeta)
        ada.BlackBox("fit", regression, pt.stack(line), pm.HalfFlat("sigma"), R, len(d.y))
    return model


def diamonds():
    d = load("diamonds")  # R is the triangle of [1, 24 centred predictors, Y].
    with pm.Model() as model:
        b, intercept = pm.Normal("b", shape=24), pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
        sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
        ada.BlackBox("fit", regression, pt.concatenate([intercept[None], b]), sigma, d.R, d.n)
    return model


PROBLEMS = {
    "gp_regr": gp_regr,
    "arK": arK,
    "kilpisjarvi": kilpisjarvi,
    "one_comp_mm_elim_abs": one_comp_mm_elim_abs,
    "bball_drive_event_0": bball_drive_event_0,
    "eight_schools_noncentered": eight_schools_noncentered,
    "gp_pois_regr": gp_pois_regr,
    "diamonds": diamonds,
}
