"""Models from a grammar: the compiled filter, the fallback and an enumeration must agree.

`python tests/test_random_models.py FIRST STOP` tries any range of seeds.
"""

import contextlib
import logging
import sys

import numpy as np
import pytest
from model_grammar import Case
from support import WrongAnswerError, through_the_fallback

import pymc_ada as ada
from pymc_ada.compiler import stage_kernels
from pymc_ada.state_space import joint_density


def check(seed):
    case = Case(seed)
    for path in (contextlib.nullcontext, through_the_fallback):
        with path():
            loglik, rng = ada.compile_loglik(case.model()), np.random.default_rng(seed)
            values = np.array([loglik(case.point, rng) for _ in range(40 if case.has_noise else 1)])
        ratios = np.exp(values - case.exact)
        # Six standard errors, since thousands of cases are tried and some weights are skewed.
        if not abs(ratios.mean() - 1) < 6 * ratios.std() / np.sqrt(len(ratios)) + 1e-6:
            raise WrongAnswerError(f"{path.__name__} gave {values[:3]} for\n{case}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(7), *(pytest.param(k, marks=pytest.mark.long) for k in range(7, 14))]
)
def test_random_models(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30, 36))
def test_random_models_through_the_interpreter(seed, monkeypatch):
    monkeypatch.setattr(stage_kernels, "_MOST_COMPILED", 0)
    check(seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(14, 300))
def test_more_random_models(seed):
    check(seed)


def test_the_check_finds_a_lost_jacobian(monkeypatch):
    def without_jacobian(*arguments):
        image = preimage(*arguments)
        return image._replace(log_jacobian=0 * image.log_jacobian)

    preimage = joint_density.preimage
    monkeypatch.setattr(joint_density, "preimage", without_jacobian)
    with pytest.raises(WrongAnswerError):
        for seed in range(30):
            check(seed)


if __name__ == "__main__":
    logging.getLogger("pymc.ada").setLevel(logging.ERROR)
    seeds, failed = range(*map(int, sys.argv[1:])), 0
    for seed in seeds:
        try:
            check(seed)
        except Exception as error:
            failed += 1
            print(f"Seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{len(seeds) - failed} passed, {failed} failed")
