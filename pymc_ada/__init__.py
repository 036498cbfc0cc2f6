from pymc_ada.likelihoods.black_box import BlackBox
from pymc_ada.likelihoods.state_space import StateSpace
from pymc_ada.steps.split import compile_loglik
