"""The names that generated kernels may use."""

import math

import numpy as np

from pymc_ada.compiler.native import select, stack_array
from pymc_ada.compiler.samplers import draw_binomial, draw_log_gamma, draw_poisson
from pymc_ada.compiler.streams import fill_normal, fill_uniform
from pymc_ada.compiler.vector_math import exp, expm1, log, log1p

__all__ = [
    "draw_binomial",
    "draw_log_gamma",
    "draw_poisson",
    "exp",
    "expm1",
    "fill_normal",
    "fill_uniform",
    "log",
    "log1p",
    "math",
    "np",
    "select",
    "stack_array",
]
