"""Labelled results and tables, mismatches that the first calls show, and calls that fail."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from decay import AMOUNTS, DAYS, Calls, decay, decay_model, priors, reported
from pytensor.compile.ops import wrap_py
from pytensor.graph.traversal import toposort
from scipy import stats
from support import sample

import pymc_ada as ada
from pymc_ada.model.target import Target

pytestmark = pytest.mark.pymc5
COORDS = {"time": [1.0, 2.0, 3.0], "species": ["A", "B", "C"]}
TABLE = xr.DataArray(np.arange(9.0).reshape(3, 3), COORDS)
FRAME = TABLE.to_pandas().rename_axis(index=None, columns=None)


def returning(result, **options):
    with pm.Model(coords=COORDS):
        x = pm.Normal("x")
        curve = ada.Solver("curve", lambda x: result, x, dims=("time", "species"), **options)
    return curve.eval({x: 0.0}, mode="FAST_COMPILE")


@pytest.mark.parametrize(
    "result",
    [
        TABLE.T,
        TABLE.T.drop_vars(["time", "species"]),
        TABLE.isel(species=[2, 0, 1], time=[1, 2, 0]).T,
        TABLE.rename(time="t", species="kind").T,
        FRAME[["C", "A", "B"]],
        FRAME[["C", "A", "B"]].reset_index(drop=True),
        FRAME.T,
        FRAME.set_axis(range(1, 4))[::-1],
        FRAME.set_axis(["first", "second", "third"], axis=1),
    ],
)
def test_a_labelled_result_is_put_in_the_models_order(result):
    np.testing.assert_array_equal(returning(result), TABLE)


def test_labels_are_followed_in_a_batch_and_in_a_process_of_its_own():
    np.testing.assert_array_equal(returning(TABLE.T.expand_dims("k"), vectorized=True), TABLE)
    np.testing.assert_array_equal(returning(FRAME.T, on_error="reject"), TABLE)


@pytest.mark.parametrize(
    "result", [FRAME.rename(columns={"B": "b"}), FRAME.rename(columns=str.lower), FRAME[["A", "B"]]]
)
def test_other_labels_are_refused(result):
    with pytest.raises(TypeError, match=r"labels \['[Aa]'.*dim 'species'.*\['A', 'B', 'C'\]"):
        returning(result)


def test_a_result_that_is_longer_than_its_dim_is_refused_at_the_first_call():
    solver = Calls(lambda a, k: np.append(decay(a, k), a))
    with decay_model(solver, lambda curve: curve[:8], dims="day"):
        with pytest.raises(ValueError, match=r"'curve' has the shape \(9,\).*'day' has length 8"):
            sample(ada.ADA())
    assert solver.count == 1


def test_data_that_are_longer_than_their_dim_are_refused_before_any_call():
    with pm.Model(coords={"day": DAYS[1:]}):
        curve = ada.Solver("curve", solver := Calls(decay), *priors())
        pm.Normal("y", curve, 0.2, observed=AMOUNTS, dims="day")
        with pytest.raises(ValueError, match=r"'y' has the shape \(8,\).*'day' has length 7"):
            sample(ada.ADA())
    assert solver.count == 0


@pytest.mark.parametrize("gap", [np.nan, np.ma.masked])
@pytest.mark.parametrize("shape", [9, None])
def test_an_entry_that_is_always_nan_is_named_early(gap, shape):
    def solve(a, k):
        curve = np.ma.array(np.append(0.0, decay(a, k)))
        curve[0] = gap
        return curve

    with decay_model(solver := Calls(solve), lambda curve: curve[1:], shape=shape):
        with pytest.raises(ValueError, match=r"at index \[0\].*Leave that entry out"):
            sample(ada.ADA())
    assert solver.count == 30


def test_a_table_arrives_as_an_array_and_an_error_says_so():
    def model(fn):
        with pm.Model() as model:
            curve = ada.Solver("curve", fn, *priors(), pd.DataFrame({"t": DAYS}))
            pm.Normal("y", curve, 0.2, observed=AMOUNTS)
        return model

    loglik = ada.compile_loglik(model(lambda a, k, d: a * np.exp(-k * d[:, 0])))
    assert loglik({"a": 10, "k": 0.3}, 0) > -10
    with model(lambda a, k, d: a * np.exp(-k * d["t"])):
        with pytest.raises(IndexError, match=r"params\[2\], a DataFrame.*functools.partial"):
            sample(ada.DA())


def test_an_op_that_is_written_twice_is_called_once():
    solver = Calls(lambda theta: decay(*theta))
    op = wrap_py([pt.dvector], [pt.dvector])(lambda theta: solver(theta))
    with pm.Model():
        rates = priors()
        pm.Normal("early", op(pt.stack(rates))[:4], 0.2, observed=AMOUNTS[:4])
        pm.Normal("late", op(pt.stack(rates))[4:], 0.2, observed=AMOUNTS[4:])
        pm.Deterministic("curve", op(pt.stack(rates)))
        result = sample(ada.PMCMC(), tune=5, draws=5)
    assert solver.count == reported(result)


def test_no_count_is_drawn_from_a_call_that_failed(caplog):
    with pm.Model(coords={"day": DAYS}):
        a, k = priors()
        curve = ada.Solver(
            "curve", lambda a, k: decay(a, k) if k < 1.5 else np.nan, a, k, dims="day"
        )
        pm.Deterministic("total", pm.Poisson("y", curve, observed=AMOUNTS.round()).sum())
        result = pm.sample_prior_predictive(200, random_seed=1)
    has_failed = result["prior"]["k"].values >= 1.5
    assert 0 < has_failed.mean() < 0.5 and "are NaN, and so is all that" in caplog.text
    for drawn in result["prior_predictive"]["y"], result["prior"]["curve"]:
        assert (np.isnan(drawn.values) == has_failed[..., None]).all()
    assert (np.isnan(result["prior"]["total"]) == has_failed).all()


@pytest.mark.parametrize("as_data", [False, True])
def test_a_fixed_covariance_is_factorised_once(as_data):
    covariance, y = 0.9 ** abs(np.subtract.outer(*[np.arange(300)] * 2)), np.linspace(0, 1, 300)
    with pm.Model() as model:
        mean = ada.Solver("mean", lambda x: x * y, pm.Normal("x"))
        pm.MvNormal("y", mean, pm.Data("cov", covariance) if as_data else covariance, observed=y)
    head = Target(model).prior.solver_inputs().solvers.head((y,), False)
    exact = stats.multivariate_normal(0.5 * y, covariance).logpdf(y)
    assert head(np.append(0.5, 0.5 * y))[0] == pytest.approx(exact)
    operations = [type(getattr(x.op, "core_op", x.op)).__name__ for x in toposort([head._flat])]
    assert not {"Cholesky", "SolveTriangular"} & set(operations)


def test_a_solver_of_too_many_inputs_is_refused_before_any_call():
    with pm.Model():
        curve = ada.Solver("curve", solver := Calls(lambda x: x[:3]), pm.Normal("x", shape=1000))
        pm.Normal("y", curve, observed=np.zeros(3))
        with pytest.raises(ValueError, match="1,?000"):
            ada.DA()
    assert solver.count == 0
