"""The six parameters of cosmology from Planck 2018's binned spectra, with CAMB as the solver.

It needs the extra `planck`, and the folder `data/planck2018_plik_lite` of the repository
heatherprince/planck-lite-py. CAMB runs at a reduced accuracy, in about half a second.
"""

import argparse
import importlib.util
from pathlib import Path

import command_line
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.io import FortranFile

import pymc_ada as ada

# CAMB soon refuses all but a fortieth of this usual box.
BOX = {
    "ombh2": (0.005, 0.1),
    "omch2": (0.001, 0.99),
    "theta": (0.5, 10),
    "tau": (0.01, 0.8),
    "logA": (1.61, 3.91),
    "ns": (0.8, 1.2),
}
# The means and sds in table 2 of Planck 2018 VI. Its likelihood differs, by about half an sd.
PUBLISHED = {
    "ombh2": (0.02236, 0.00015),
    "omch2": (0.1202, 0.0014),
    "theta": (1.04090, 0.00031),
    "tau": (0.0544, 0.0076),
    "logA": (3.045, 0.016),
    "ns": (0.9649, 0.0044),
    "H0": (67.27, 0.60),
    "sigma8": (0.812, 0.007),
}
TT_BINS, OTHER_BINS, FIRST_MULTIPOLE, MULTIPOLES = 215, 199, 30, 2509
SIZE = TT_BINS + 2 * OTHER_BINS  # TT, TE and EE.


def read(folder):
    """The measured spectra, their covariance, and the matrix that bins a spectrum."""
    try:
        measured = np.loadtxt(folder / "cl_cmb_plik_v22.dat", usecols=1).reshape(SIZE)
        with FortranFile(folder / "c_matrix_plik_v22.dat") as file:
            lower = np.tril(file.read_reals(float).reshape(SIZE, SIZE))
        first, last, weights = (
            np.loadtxt(folder / f"{x}.dat") for x in ("blmin", "blmax", "bweight")
        )
        bins = np.zeros((TT_BINS, MULTIPOLES))
        for k in range(TT_BINS):
            a, b = int(first[k]), int(last[k]) + 1
            bins[k, a + FIRST_MULTIPOLE : b + FIRST_MULTIPOLE] = weights[a:b]
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise SystemExit(
            f"--data {folder} must hold the unchanged files of plik-lite: {error}"
        ) from None
    return measured, lower + np.tril(lower, -1).T, bins


def spectra(bins, ombh2, omch2, theta, tau, logA, ns, Alens=1.0):
    """The binned spectra, and then H0 and sigma8. NaN where CAMB refuses."""
    import camb

    try:
        options = camb.set_params(
            ombh2=float(ombh2), omch2=float(omch2), cosmomc_theta=float(theta) / 100,
            theta_H0_range=(20, 100), tau=float(tau), As=1e-10 * np.exp(float(logA)), ns=float(ns),
            Alens=float(Alens), mnu=0.06, lmax=MULTIPOLES + 1, lens_potential_accuracy=0,
        )  # fmt: skip
        options.set_matter_power(redshifts=[0], kmax=0.6, silent=True, nonlinear=False)
        options.NonLinear, options.Transfer.high_precision = camb.model.NonLinear_none, False
        accuracy = options.Accuracy
        accuracy.AccurateReionization, accuracy.IntTolBoost = False, 0.5
        accuracy.SourcekAccuracyBoost = accuracy.TimeStepBoost = 0.7
        results = camb.get_results(options)
    except (camb.CAMBError, camb.CAMBValueError):
        return np.nan
    tt, ee, _, te = results.get_lensed_scalar_cls(CMB_unit="muK", raw_cl=True)[:MULTIPOLES].T
    derived = [options.H0, results.get_sigma8_0()]
    return np.concatenate([bins @ tt, bins[:OTHER_BINS] @ te, bins[:OTHER_BINS] @ ee, derived])


def planck_model(measured, covariance, bins, frees_lensing=False, solver=spectra):
    box = BOX | ({"Alens": (0, 10)} if frees_lensing else {})
    with pm.Model() as model:
        inputs = [pm.Uniform(name, *bounds) for name, bounds in box.items()]
        out = ada.Solver("camb", solver, bins, *inputs, shape=SIZE + 2)
        calibration = pm.Normal("A_planck", 1, 0.0025)
        pm.MvNormal("plik", out[:SIZE] / calibration**2, cov=covariance, observed=measured)
        pm.Normal("lowE", model["tau"], 0.0086, observed=0.0506)  # For the large angles.
        pm.Deterministic("H0", out[SIZE])
        pm.Deterministic("sigma8", out[SIZE + 1])
    return model


def plot_beside_published(result):
    figure, axes = plt.subplots(2, 4, figsize=(10, 4), layout="constrained")
    for ax, (name, (mean, sd)) in zip(axes.flat, PUBLISHED.items()):
        z = np.linspace(-4, 4, 200)
        ax.hist(result["posterior"][name].values.ravel(), 40, density=True, alpha=0.6, label="ADA")
        ax.plot(
            mean + sd * z, np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi)), "k", label="Planck 2018"
        )
        ax.set(xlabel=name, yticks=[])
        ax.locator_params("x", nbins=3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of plik-lite's files")
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="a folder for the results"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--checkpoint", help="a file from which an interrupted run resumes")
    parser.add_argument("--lensing", action="store_true", help="then fit again with a free Alens")
    args = parser.parse_args()
    data = read(args.data)
    if importlib.util.find_spec("camb") is None:
        parser.error("CAMB is not installed: run pip install '.[planck]'")
    args.output.mkdir(parents=True, exist_ok=True)

    # Recording each bin of the spectra can cost calls, since CAMB's own error makes some jump.
    names, options = [*PUBLISHED, "A_planck"], {"chains": 4, "cores": 1, "random_seed": args.seed}
    with planck_model(*data):
        step = ada.ADA(checkpoint=args.checkpoint)
        runs = {"ADA": pm.sample(step=step, var_names=names, **options)}
    if args.lensing:
        with planck_model(*data, frees_lensing=True):
            step = ada.ADA(training=runs["ADA"])
            runs["with Alens"] = pm.sample(step=step, var_names=[*names, "Alens"], **options)
        lensing = runs["with Alens"]["posterior"]["Alens"]
        print(f"Alens is {float(lensing.mean()):.3f}, with an sd of {float(lensing.std()):.3f}.")
    table = ada.compare_posteriors(runs, var_names=list(PUBLISHED))
    command_line.report("Posterior", table, args.output / "planck_posterior.csv")
    command_line.report("Cost", ada.compare(runs).T, args.output / "planck_cost.csv")
    command_line.save(plot_beside_published(runs["ADA"]), args.output / "planck.png")


if __name__ == "__main__":
    main()
