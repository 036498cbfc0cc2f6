"""Delayed-acceptance and particle MCMC for PyMC models with expensive or noisy likelihoods."""

from pymc_ada.diagnostics.audit import audit
from pymc_ada.diagnostics.cases import case_table
from pymc_ada.diagnostics.diagnosis import diagnose
from pymc_ada.diagnostics.evidence import evidence
from pymc_ada.diagnostics.latent import filter_diagnostics, filtered_means, forecast, latent_paths
from pymc_ada.diagnostics.particles import suggest_particles
from pymc_ada.diagnostics.tables import compare, compare_posteriors
from pymc_ada.likelihoods.black_box import BlackBox
from pymc_ada.likelihoods.solver import Solver
from pymc_ada.likelihoods.state_space import StateSpace
from pymc_ada.model.natural_likelihood import compile_loglik
from pymc_ada.plots.posteriors import plot_posteriors
from pymc_ada.plots.sampler import plot_proposals, plot_surrogate
from pymc_ada.plots.states import plot_filter, plot_paths
from pymc_ada.reuse.recorded import read_run
from pymc_ada.state_space.competing_exits import competing_exits
from pymc_ada.steps import patches as _patches
from pymc_ada.steps.delayed import AcceleratedDelayedAcceptance, DelayedAcceptance
from pymc_ada.steps.metropolis import MCWM, PMCMC
from pymc_ada.surrogates.gaussian_process import GaussianProcess
from pymc_ada.surrogates.selectors import CaseSelector

_patches.install()

DA = DelayedAcceptance
ADA = AcceleratedDelayedAcceptance

__all__ = [
    "ADA",
    "DA",
    "MCWM",
    "PMCMC",
    "AcceleratedDelayedAcceptance",
    "BlackBox",
    "CaseSelector",
    "DelayedAcceptance",
    "GaussianProcess",
    "Solver",
    "StateSpace",
    "audit",
    "case_table",
    "compare",
    "compare_posteriors",
    "competing_exits",
    "compile_loglik",
    "diagnose",
    "evidence",
    "filter_diagnostics",
    "filtered_means",
    "forecast",
    "latent_paths",
    "plot_filter",
    "plot_paths",
    "plot_posteriors",
    "plot_proposals",
    "plot_surrogate",
    "read_run",
    "suggest_particles",
]
