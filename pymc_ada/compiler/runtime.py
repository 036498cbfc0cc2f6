"""The names that generated kernels may use."""

import math

import numpy as np

from pymc_ada.compiler.count_samplers import draw_binomials, draw_poissons
from pymc_ada.compiler.gamma_sampler import draw_log_gammas
from pymc_ada.compiler.native import invoke, select, stack_array
from pymc_ada.compiler.special_functions import betainc, gammainc, gammaincc
from pymc_ada.compiler.streams import fill_lattice, fill_normal, fill_uniform
from pymc_ada.compiler.tables import position_in
from pymc_ada.compiler.vector_math import (
    erfc,
    erfcx,
    erfcx_of_size,
    exp,
    expm1,
    log,
    log1p,
    log_of_normal,
    normal_quantile,
)

__all__ = [
    "betainc",
    "draw_binomials",
    "draw_log_gammas",
    "draw_poissons",
    "erfc",
    "erfcx",
    "erfcx_of_size",
    "exp",
    "expm1",
    "fill_lattice",
    "fill_normal",
    "fill_uniform",
    "gammainc",
    "gammaincc",
    "invoke",
    "log",
    "log1p",
    "log_of_normal",
    "math",
    "normal_quantile",
    "np",
    "position_in",
    "select",
    "stack_array",
]
