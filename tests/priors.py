"""Priors of every family, each as a function that adds it to the model in context."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It is experimental.
    import pymc.dims as pmd

COORDS = {"k": range(3)}
COVARIANCE = np.array([[1.0, 0.3], [0.3, 2.0]])
NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
ORDERED = pm.distributions.transforms.ordered


def normal():
    return pm.Normal.dist(0.5, 2)


NORMALISED = {
    "AsymmetricLaplace": lambda: pm.AsymmetricLaplace("x", kappa=2, mu=0, b=1, shape=2),
    "AR": lambda: pm.AR("x", [0.5], 0.7, init_dist=normal(), shape=3),
    "Beta": lambda: pm.Beta("x", 2, 3, shape=2),
    "Cauchy": lambda: pm.Cauchy("x", 0, 2, shape=2),
    "ChiSquared": lambda: pm.ChiSquared("x", 3, shape=2),
    "ExGaussian": lambda: pm.ExGaussian("x", 0, 1, nu=2, shape=2),
    "Exponential": lambda: pm.Exponential("x", 2, shape=2),
    "Gumbel": lambda: pm.Gumbel("x", 0, 2, shape=2),
    "HalfCauchy": lambda: pm.HalfCauchy("x", 2, shape=2),
    "HalfNormal": lambda: pm.HalfNormal("x", 2, shape=2),
    "HalfStudentT": lambda: pm.HalfStudentT("x", nu=4, sigma=2, shape=2),
    "InverseGamma": lambda: pm.InverseGamma("x", 3, 2, shape=2),
    "Interpolated": lambda: pm.Interpolated("x", np.arange(3.0), np.array([1.0, 4, 1])),
    "KroneckerNormal": lambda: pm.KroneckerNormal("x", np.zeros(4), covs=[COVARIANCE] * 2),
    "Kumaraswamy": lambda: pm.Kumaraswamy("x", 2, 3, shape=2),
    "Laplace": lambda: pm.Laplace("x", 0, 2, shape=2),
    "LogNormal": lambda: pm.LogNormal("x", 0, 2, shape=2),
    "Logistic": lambda: pm.Logistic("x", 0, 2, shape=2),
    "LogitNormal": lambda: pm.LogitNormal("x", 0, 1.5, shape=2),
    "MatrixNormal": lambda: pm.MatrixNormal("x", np.zeros((2, 2)), COVARIANCE, colcov=COVARIANCE),
    "Mixture": lambda: pm.Mixture("x", [0.3, 0.7], [normal(), pm.Laplace.dist(1, 1)], shape=2),
    "NormalMixture": lambda: pm.NormalMixture("x", [0.3, 0.7], mu=[0, 2], sigma=1, shape=2),
    "Moyal": lambda: pm.Moyal("x", 0, 2, shape=2),
    "MvNormal": lambda: pm.MvNormal("x", np.zeros(2), COVARIANCE),
    "MvStudentT": lambda: pm.MvStudentT("x", nu=5, mu=np.zeros(2), scale=COVARIANCE),
    "Pareto": lambda: pm.Pareto("x", 3, 2, shape=2),
    "RandomWalk": lambda: pm.GaussianRandomWalk("x", sigma=0.7, init_dist=normal(), shape=3),
    "Rice": lambda: pm.Rice("x", nu=1, sigma=2, shape=2),
    "SkewNormal": lambda: pm.SkewNormal("x", alpha=2, sigma=2, shape=2),
    "SkewStudentT": lambda: pm.SkewStudentT("x", a=3, b=5, sigma=2, shape=2),
    "StudentT": lambda: pm.StudentT("x", nu=4, sigma=2, shape=2),
    "Triangular": lambda: pm.Triangular("x", 0, 3, 1, shape=2),
    "Truncated": lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), 0.5, 3, shape=2),
    "TruncatedNormal": lambda: pm.TruncatedNormal("x", 0, 2, lower=-1, shape=2),
    "Uniform": lambda: pm.Uniform("x", -1, 3, shape=2),
    "Wald": lambda: pm.Wald("x", 1, 2, shape=2),
    "Weibull": lambda: pm.Weibull("x", 2, 3, shape=2),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("x", 2, shape=3),
    "Dirichlet": lambda: pm.Dirichlet("x", [2, 3, 4]),
    "StickBreakingWeights": lambda: pm.StickBreakingWeights("x", alpha=2, K=2),
    "hierarchy": lambda: pm.Normal("x", pm.Normal("mu"), pm.LogNormal("sd", 0, 0.3), shape=2),
    "untransformed": lambda: pm.Gamma("x", 9, 1, default_transform=None, shape=2),
    "custom": lambda: pm.CustomDist("x", logp=lambda x: -abs(x - 1) - np.log(2)),
    "dims.HalfNormal": lambda: pmd.HalfNormal("x", 2, dims="k"),
    "dims.Beta": lambda: pmd.Beta("x", 2, 3, dims="k"),
    "dims.Normal": lambda: pmd.Normal("x", pmd.Normal("mu"), 2, dims="k"),
    "dims.Uniform": lambda: pmd.Uniform("x", -1, 3, dims="k"),
    "dims.ZeroSumNormal": lambda: pmd.ZeroSumNormal("x", 2, core_dims="k", dims="k"),
}
OTHERS = {
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov("x", n=2, eta=1, sd_dist=pm.Gamma.dist(4, 4)),
    "LKJCorr": lambda: pm.LKJCorr("x", n=3, eta=2),
    "CAR": lambda: pm.CAR("x", np.zeros(3), NEIGHBOURS, 0.5, 1.0),
    "Censored": lambda: pm.Censored("x", normal(), -1, 1),
    "HurdleGamma": lambda: pm.HurdleGamma("x", 0.5, 4, 1, initval=4.0),
    "spike": lambda: pm.Mixture("x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), normal()]),
    "unnormalised": lambda: pm.CustomDist("x", logp=lambda x: -pt.square(x), class_name="NormalRV"),
    "negative scale": lambda: pm.Normal("x", 0, pm.Normal("sd", 1, 1)),
    "negative Weibull": lambda: pm.Weibull("x", 2, pm.Normal("scale", 1, 1)),
    "ordered": lambda: pm.Normal("x", shape=2, transform=ORDERED, initval=[-1, 1]),
    "cut": lambda: pm.Normal("x", transform=pm.distributions.transforms.log, initval=1),
    "VonMises": lambda: pm.VonMises("x", 0, 2),
    "dims.cut": lambda: pmd.Normal("x", 1, dims="k", transform=pmd.transforms.log_transform),
    "dims.Flat": lambda: pmd.Flat("x", dims="k"),
}


def prior_model(name):
    with pm.Model(coords=COORDS) as model:
        (NORMALISED | OTHERS)[name]()
    return model
