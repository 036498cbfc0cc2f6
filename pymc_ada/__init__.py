"""Delayed-acceptance and particle MCMC for PyMC models with expensive or noisy likelihoods."""

from importlib.metadata import PackageNotFoundError, version

from pymc_ada.likelihoods.black_box import BlackBox
from pymc_ada.likelihoods.state_space import StateSpace
from pymc_ada.steps.delayed import AcceleratedDelayedAcceptance, DelayedAcceptance
from pymc_ada.steps.metropolis import MCWM, PMCMC
from pymc_ada.steps.recorded import read_run
from pymc_ada.steps.split import compile_loglik
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.selectors import CaseSelector

DA = DelayedAcceptance
ADA = AcceleratedDelayedAcceptance
