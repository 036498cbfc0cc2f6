"""Functions and data as people hand them to a BlackBox."""

import functools
import types

import numpy as np
import pymc as pm
import pytest

import pymc_ada as ada

pytestmark = pytest.mark.filterwarnings("error:The function of BlackBox")
DATA = [np.array([1.0]), np.array([2.0]), np.array([3.0])]


def fit(v, y):
    return -((v - y) ** 2).sum()


class Fitter:
    def loglik(self, v):
        return fit(v, self.y)


def declare(loop):
    with pm.Model() as model:
        loop(pm.Normal("v", shape=3))
    return ada.compile_loglik(model)({"v": np.zeros(3)})


def with_a_closure(v):
    for k, y in enumerate(DATA):
        ada.BlackBox(f"s{k}", lambda v: fit(v, y), v[k])  # noqa: B023


def with_a_global(v):
    code = "for k, y in enumerate(DATA): ada.BlackBox(f's{k}', lambda v: fit(v, y), v[k])"
    exec(code, {"DATA": DATA, "ada": ada, "fit": fit, "v": v})


def with_a_helper(v):
    def helper(v):
        return fit(v, DATA[y])

    [ada.BlackBox(f"s{(y := k)}", lambda v: helper(v), v[k]) for k in range(3)]


def with_an_attribute(v):
    fitter = Fitter()
    for k, fitter.y in enumerate(DATA):
        ada.BlackBox(f"s{k}", fitter.loglik, v[k])


def with_an_item(v):
    settings = types.SimpleNamespace(data={})
    for k, settings.data["y"] in enumerate(DATA):
        ada.BlackBox(f"s{k}", lambda v: fit(v, settings.data["y"]), v[k])


@pytest.mark.parametrize(
    "loop", [with_a_closure, with_a_global, with_a_helper, with_an_attribute, with_an_item]
)
def test_a_loops_variable_is_named_once(loop):
    with pytest.warns(UserWarning, match=r"'s0' reads `y`.*lambda v, y=y") as caught:
        declare(loop)
    assert [warning.filename for warning in caught] in ([__file__], ["<string>"])


def test_models_from_a_loop_are_doubted_only_if_they_are_used_after_it():
    models = []
    for y in DATA:
        with pm.Model() as model:
            ada.BlackBox("fit", lambda v: fit(v, y), pm.Normal("v"))  # noqa: B023
        assert ada.compile_loglik(model)({"v": 0}) == fit(0, y)
        models.append(model)
    with pytest.warns(UserWarning, match="reads `y`"):
        ada.compile_loglik(models[0])({"v": 0})


def test_an_attribute_is_not_taken_for_a_global_of_its_name():
    code = "for k, y in enumerate(DATA): ada.BlackBox(f's{k}', lambda v: fit(v, box.y), v[k])"
    names = {"DATA": DATA, "ada": ada, "fit": fit, "box": types.SimpleNamespace(y=DATA[0])}
    assert declare(lambda v: exec(code, names | {"v": v})) == -3


def test_each_remedy_is_right_and_silent():
    def counting(v, y):
        nonlocal calls
        calls += 1
        return fit(v, y) * scale

    def loop(v):
        nonlocal calls, scale
        for k, y in enumerate(DATA):
            calls, scale = k, np.float64(1)
            ada.BlackBox(f"a{k}", counting, v[k], y)
            ada.BlackBox(f"b{k}", lambda v, y=y: fit(v, y), v[k])
            ada.BlackBox(f"c{k}", functools.partial(fit, y=y), v[k])

    calls = scale = 0
    assert declare(loop) == -3 * 14


@pytest.mark.parametrize("values", [[1.0, 99, 3], [1, 99, 3]], ids=["floats", "counts"])
@pytest.mark.parametrize("options", [{}, {"on_error": "reject"}], ids=str)
def test_a_masked_array_keeps_its_mask(values, options):
    def fn(v, y):
        assert np.isnan(y.data[1]) and y.count() == 2  # SciPy, for one, ignores a mask.
        return {"loglik": -((v - y) ** 2)}

    data = np.ma.masked_equal(values, 99)
    with pm.Model() as model:
        ada.BlackBox("fit", fn, pm.Normal("v"), data, **options)
    assert ada.compile_loglik(model)({"v": 0}) == model.potentials[0].eval({"v": 0}) == -10
