"""Functions that remember earlier calls, or that are not safe on threads."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from decay import AMOUNTS, Calls, decay, decay_model, priors
from support import sample

import pymc_ada as ada
from pymc_ada.evaluation.call_order import Call, CallOrder, CallOrderError
from pymc_ada.evaluation.likelihood import Estimate

pytestmark = pytest.mark.pymc5


def stale():
    """As a program does that fails, and leaves its last output file."""
    last = [decay(5.0, 0.2)]

    def solve(a, k):
        last[0] = decay(a, k) if k < 0.315 else last[0]
        return last[0]

    return solve


def stopping_early():
    """It fills only the first entries of its buffer."""
    buffer = decay(5.0, 0.2)

    def solve(a, k):
        filled = 8 if k < 0.315 else 5
        buffer[:filled] = decay(a, k)[:filled]
        return buffer

    return solve


def continuing():
    end = [0.0]

    def solve(a, k):
        end[0] = (curve := decay(a + end[0], k))[-1]
        return curve

    return solve


def through_one_file():
    file = []

    def solve(a, k):
        file[:] = a, k
        time.sleep(0.005)
        return decay(*file)

    return solve


def as_black_box(fn):
    with pm.Model() as model:
        ada.BlackBox("fit", lambda a, k: -12.5 * ((fn(a, k) - AMOUNTS) ** 2).sum(), *priors())
    return model


@pytest.mark.parametrize(
    ("make", "build"),
    [
        *itertools.product([stale, continuing, through_one_file], [decay_model, as_black_box]),
        (stopping_early, decay_model),
    ],
)
def test_a_result_that_depends_on_other_calls_is_named_early(make, build):
    with ThreadPoolExecutor(4) as pool, build(solver := Calls(make())):
        step = ada.DA(executor=pool if make is through_one_file else None)
        with pytest.raises(ValueError, match="depends on earlier calls, or on calls made at the"):
            sample(step)
    assert solver.count < 150


def followed(fn, points):
    order, calls = CallOrder(), [Call(x, Estimate(fn(x))) for x in points]
    check = order.follow(calls)
    with pytest.raises(StopIteration):
        [point] = next(check)
        while True:
            [point] = check.send([Estimate(fn(point))])
    return order.calls


@pytest.mark.parametrize("seed", range(20))
def test_neither_a_plateau_nor_noise_is_taken_for_it(seed):
    points = (rng := np.random.default_rng(seed)).standard_normal((30, 1))
    assert followed(lambda x: float(x[0]), points) == 1
    assert followed(lambda x: max(x[0], 0.0), points) == 3
    assert followed(lambda x: x[0] + 50 * rng.standard_normal(), points) < 9
    drift = iter(range(100))
    with pytest.raises(CallOrderError):
        followed(lambda x: x[0] + next(drift), points)
