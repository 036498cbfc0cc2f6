"""The layout of the package, and adding to it."""

import ast
import graphlib
import math
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, MEAN, SD, assert_moments, draws, normal_model, sample, stat

import pymc_ada as ada
from pymc_ada.mcmc.moves.mixture import Mixture
from pymc_ada.mcmc.moves.random_walk import RandomWalk
from pymc_ada.mcmc.proposal import Proposal, Route
from pymc_ada.model.target import Target
from pymc_ada.steps.base import Step
from pymc_ada.surrogates.whitening import Whitening
from pymc_ada.tuning.adaptation import Adaptation
from pymc_ada.tuning.training_phase import TrainingPhase
from pymc_ada.tuning.tuner import Sampler

pytestmark = pytest.mark.any_pymc

PACKAGE = Path(ada.__file__).parent
LAYERS = ["__init__", "plots", "diagnostics", "steps", "recording", "reuse", "judging", "results"]
LAYERS += ["model", "likelihoods", "state_space", "compat", "tuning"]
LAYERS += ["mcmc", "surrogates", "filtering", "compiler", "evaluation", "arguments"]
KNOW_PYMC = LAYERS[: LAYERS.index("tuning")]
KNOW_PYTENSOR = [*KNOW_PYMC, "filtering", "compiler"]


def forbidden_imports(layer, source):
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            found += ["." * node.level + f"{node.module}.{name.name}" for name in node.names]
        elif isinstance(node, ast.Import):
            found += [name.name for name in node.names]

    def is_allowed(package, part="__init__", *_):
        if package == "pymc_ada":
            return part in LAYERS[LAYERS.index(layer) :]
        allowed = {"pymc": KNOW_PYMC, "pytensor": KNOW_PYTENSOR, "": []}
        return layer in allowed.get(package, LAYERS)

    return [name for name in found if not is_allowed(*name.split("."))]


def test_imports_point_down():
    found = {
        str(path): forbidden_imports(path.relative_to(PACKAGE).parts[0].removesuffix(".py"), text)
        for path in PACKAGE.rglob("*.py")
        if (text := path.read_text())
    }
    assert len(found) > 50
    assert {path: names for path, names in found.items() if names} == {}


def test_no_files_import_each_other():
    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {
            found
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for found in (node.module, *(f"{node.module}.{name.name}" for name in node.names))
            if found in paths
        }
        for module, path in paths.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises on a cycle.
    assert order.index("pymc_ada.mcmc.kernel") < order.index("pymc_ada.steps.base")


@pytest.mark.parametrize(
    "source",
    [
        "from pymc_ada.tuning import constants",
        "def late():\n    import pymc_ada.steps.base",
        "from pymc_ada import DA",
        "from ..steps import base",
        "import pytensor.tensor",
    ],
)
def test_that_check_notices_an_import_that_points_up(source):
    assert forbidden_imports("mcmc", source)


@dataclass(frozen=True)
class Independence:
    """A new move."""

    whitening: Whitening

    def __call__(self, point, variates):
        [end] = self.whitening.student_draws(5.0, 1, variates.rng)
        here, there = self.whitening.log_student(5.0, np.array([point, end]))
        return Proposal(end, Route.METROPOLIS, variates.log_uniform, here - there, likely=True)


def burn_in(tuner):
    """A new phase: forty iterations of the new move, whose draws then place the mode."""
    mode, points = tuner.trained.modes[0], []
    while tuner.is_tuning and len(points) < 40:
        transition = tuner.chain.advance(Independence(mode.whitening))
        points.append(tuner.chain.point)
        yield transition._replace(proposal=transition.proposal._replace(case=9))
    if points:
        tuner.trained = tuner.trained._replace(modes=[mode._replace(mean=np.mean(points, axis=0))])


def mixed_move(chain, trained):
    walk = trained.walk
    return Mixture(RandomWalk(walk.step_root()), Independence(walk.whitening()), 0.1)


class NewStep(Step):
    def __init__(self, model, checkpoint=None):
        phases = TrainingPhase, burn_in, Adaptation
        sampler = Sampler(name="new", phases=phases, move=mixed_move, has_exact_move=True)
        super().__init__(sampler, Target(model), checkpoint)


def test_a_new_move_and_a_new_phase_need_no_other_change(tmp_path):
    with normal_model() as model:
        first, resumed = (
            sample(NewStep(model, tmp_path / "run"), draws=n, discard_tuned_samples=False)
            for n in (200, 1500)
        )
    assert_moments(draws(resumed), MEAN, SD)
    np.testing.assert_array_equal(draws(first), draws(resumed)[:, :200])
    assert stat(resumed, "accepted").mean() > 0.6  # A random walk accepts a third.
    assert (first["warmup_sample_stats"]["case"] == 9).sum() == 40
    assert resumed.attrs["ada_sampler"] == "other"


def test_a_sampler_must_declare_its_move_and_whether_that_is_exact():
    with pytest.raises(TypeError, match="'move' and 'has_exact_move'"):
        Sampler(name="new", phases=())


def test_a_warning_that_an_earlier_release_pickled_still_loads():
    assert pickle.loads(b"cpymc_ada.steps.health\n_Message\n(Vtext\ntR.") == "text"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_objects_that_an_earlier_release_pickled_still_work():
    process, selector, points, means, cases = pickle.loads(
        (FIXTURES / "fitted.pickle").read_bytes()
    )
    np.testing.assert_allclose(process.predict(points, return_std=True), means, atol=1e-7)
    np.testing.assert_array_equal(selector.predict(points, points[:, 0], rng=0), cases)
    with normal_model():
        result = sample(ada.ADA(surrogate=process, selector=selector), tune=200, draws=50)
    assert stat(result, "case").any() and math.isfinite(
        np.nanmean(stat(result, "surrogate_loglik"))
    )
