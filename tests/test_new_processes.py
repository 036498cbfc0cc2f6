"""Processes that are not forks: they import the user's script again, or know nothing of it."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from decay import AMOUNTS, decay, priors
from pytensor.compile.ops import wrap_py
from support import draws, sample

import pymc_ada as ada

pytestmark = pytest.mark.slow
IMPORTS = """
import multiprocessing
import numpy as np, pymc as pm, pytensor.tensor as pt, pymc_ada as ada
"""


def run_script(folder, text, **environment):
    (path := folder / "script.py").write_text(IMPORTS + textwrap.dedent(text))
    options = {"capture_output": True, "text": True, "timeout": 600}
    return subprocess.run([sys.executable, path], env=os.environ | environment, **options)


@pytest.mark.pymc5
def test_a_script_without_a_guard_is_told_of_it(tmp_path):
    script = """
    with pm.Model():
        ada.BlackBox("fit", lambda x: -x * x, pm.Normal("x"))
        pm.sample(step=ada.PMCMC(), chains=2, cores=2, mp_ctx="forkserver", progressbar=False)
    """
    last = run_script(tmp_path, script).stderr.rpartition("ChildProcessError")[2]
    assert 'if __name__ == "__main__":' in last and "memory" not in last


def test_a_wrapped_function_of_the_script_runs_on_loky(tmp_path):
    script = """
    from joblib.externals.loky import get_reusable_executor
    from pytensor.compile.ops import wrap_py

    @wrap_py([pt.dscalar], [pt.dvector])
    def line(x):
        return x * np.arange(3.0)

    with pm.Model():
        pm.Normal("y", line(pm.Normal("x")), observed=[0.0, 1.0, 2.0])
        steps = ada.PMCMC(executor=get_reusable_executor(1)), ada.PMCMC()
        runs = [pm.sample(20, tune=20, step=step, chains=1, random_seed=1) for step in steps]
    print("same:", runs[0]["posterior"]["x"].equals(runs[1]["posterior"]["x"]))
    """
    ended = run_script(tmp_path, script)
    assert "same: True" in ended.stdout, ended.stderr


@pytest.mark.pymc5
def test_a_wrapped_function_of_another_function_runs_under_spawn():
    op = wrap_py([pt.dvector], [pt.dvector])(lambda theta: decay(*theta))
    options = {"tune": 20, "draws": 20, "chains": 2}
    with pm.Model():
        pm.Normal("y", op(pt.stack(priors())), 0.2, observed=AMOUNTS)
        spawned = sample(ada.PMCMC(), cores=2, mp_ctx="spawn", **options)
        np.testing.assert_array_equal(
            draws(spawned, "k"), draws(sample(ada.PMCMC(), **options), "k")
        )


def test_a_models_first_run_has_the_draws_of_its_second(tmp_path):
    script = """
    times = np.arange(1.0, 9)
    with pm.Model():
        rates = pm.LogNormal("a", 2, 1), pm.LogNormal("k", -1, 1)
        curve = ada.Solver("curve", lambda a, k: a * np.exp(-k * times), *rates)
        pm.StudentT("y", 4, curve, sigma=pm.HalfNormal("sd"), observed=10 / (1 + times))
        result = pm.sample(30, tune=30, step=ada.PMCMC(), chains=1, random_seed=1)
    print("logliks:", result["sample_stats"]["proposal_loglik"].values.tobytes().hex())
    """
    cache = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    first, second = (run_script(tmp_path, script, **cache).stdout for _ in range(2))
    assert first.partition("logliks:")[2] == second.partition("logliks:")[2] != ""
