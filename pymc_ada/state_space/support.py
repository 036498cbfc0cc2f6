"""What values an observation's distribution can give, whatever its parameters."""

import math
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_ada.compiler.graph_tools import quick_function
from pymc_ada.state_space.distributions import components, family

_COUNTS = "Poisson NegBinomial Binomial BetaBinomial Categorical Multinomial HyperGeometric"
_NON_NEGATIVE = f"{_COUNTS} HalfNormal HalfCauchy HalfStudentT Exponential Gamma Weibull"
_RANGES = {
    **dict.fromkeys(_NON_NEGATIVE.split(), (0.0, math.inf)),
    **dict.fromkeys(("LogNormal", "InvGamma", "Wald"), (math.ulp(0.0), math.inf)),
    **dict.fromkeys(("Beta", "Bernoulli", "Dirichlet"), (0.0, 1.0)),
    "Geometric": (1.0, math.inf),
}


@dataclass(frozen=True)
class Support:
    family: str
    whole: bool
    low: float
    high: float

    def excludes(self, values: np.ndarray) -> np.ndarray:
        fractional = self.whole & (values > np.floor(values))
        return (values < self.low) | (values > self.high) | fractional

    def __str__(self) -> str:
        text = "whole numbers" if self.whole else "numbers"
        if self.low > -math.inf:
            text += " above 0" if self.low == math.ulp(0.0) else f" from {self.low:g}"
        return text + (f" up to {self.high:g}" if self.high < math.inf else "")


def _constant(param: Variable, default: float) -> np.ndarray:
    if all(v.owner or isinstance(v, Constant) for v in ancestors([param])):
        return quick_function([], param)()
    return np.array(default)


def support_of(dist: Variable) -> Support:
    name = family(dist)
    low, high = _RANGES.get(name, (-math.inf, math.inf))
    if isinstance(dist.owner.op, RandomVariable):
        params = dist.owner.op.dist_params(dist.owner)
        if name in ("Binomial", "BetaBinomial"):
            high = _constant(params[0], high).max()
        elif name == "Uniform":
            low, high = _constant(params[0], low).min(), _constant(params[1], high).max()
        elif name == "Categorical" and params[0].type.shape[-1]:
            high = params[0].type.shape[-1] - 1
    elif name == "DiracDelta":
        low = _constant(dist.owner.inputs[-1], low).min()
    elif "Mixture" in name and components(dist):
        low = min(support_of(component).low for component in components(dist))
    return Support(name, not dist.dtype.startswith("float"), float(low), float(high))
