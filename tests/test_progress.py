"""What a run shows of its calls while PyMC hears nothing from it."""

import logging
import re
import sys

import pytest
from rich.progress import Progress
from support import normal_loglik, normal_model, sample, stat

import pymc_ada as ada
from pymc_ada.steps import progress


@pytest.fixture(autouse=True)
def at_every_call(monkeypatch):
    monkeypatch.setattr(progress, "_POST_SECONDS", 0.0)


def shown(columns, fields):
    bar = Progress()
    bar.add_task("", task_idx=0, **{name: values[0] for name, values in fields.items()})
    return [column.render(bar.tasks[0]).plain for column in columns]


def test_the_columns_follow_each_call():
    rows, config = [], []

    def loglik(x):
        rows.append(shown(*config))
        return normal_loglik(x)

    with normal_model(loglik):
        config += (step := ada.DA())._progressbar_config(1)
        sample(step, tune=100, draws=50)
    phases, calls, _, best, errors, _ = zip(*rows[1:])
    first, second, *_, before_last, last = dict.fromkeys(phases)
    assert (first, second, before_last, last) == ("ascent 1", "ascent 2", "training", "ready")
    assert max(abs(int(count) - k) for k, count in enumerate(calls, 1)) <= 1
    assert float(best[-1]) == pytest.approx(-3.81, abs=0.1) and float(errors[-1]) < 0.15


def test_a_combined_bar_shows_the_calls_of_all_chains():
    with normal_model():
        config = (step := ada.DA())._progressbar_config(2)
        result = sample(step, tune=100, draws=50, chains=2)
    total = stat(result, "calls_so_far").max(1).sum()
    assert int(shown(*config)[1]) == pytest.approx(total, abs=2)


def test_a_log_gets_lines_where_no_bar_is_seen(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "pymc.ada")
    with normal_model():
        sample(ada.DA(), tune=100, draws=50)
        assert "best log posterior" not in caplog.text
        monkeypatch.setattr(progress, "_LOG_SECONDS", 0.0)
        total = stat(sample(ada.DA(), tune=100, draws=50), "calls_so_far").max()
    search = r"DA, chain 0: search, ascent 2, \d+ calls, best log posterior -3.8, at x=\[0.9\d*, -1"
    assert re.search(search, caplog.text)
    assert f"50 draws, {total} calls, best log posterior -3.8, surrogate error 0." in caplog.text


@pytest.mark.slow
@pytest.mark.pymc5
def test_a_chain_in_its_own_process_reaches_the_columns():
    rows, config = [], []
    with normal_model():
        config += (step := ada.DA())._progressbar_config(2)
        options = {"chains": 2, "cores": 2, "callback": lambda **_: rows.append(shown(*config))}
        sample(step, tune=100, draws=50, mp_ctx="fork", **options)
    assert rows[-1][0] == "ready" and int(rows[-1][1]) > 40


def test_a_search_shows_the_share_of_its_calls_that_failed(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "pymc.ada")
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.0)
    with normal_model(lambda x: normal_loglik(x) if x[1] < 0.5 else float("nan")):
        sample(ada.DA(), tune=100, draws=1)
    assert re.search(r"ascent \d, \d+ calls, [1-9]\d?% failed", caplog.text)


@pytest.mark.pymc5
@pytest.mark.parametrize("width, last", [(80, "Elapsed"), (160, "Remaining")])
def test_the_bar_fits_one_line(width, last, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stdout, raising=False)
    with normal_model():
        sample(ada.DA(), tune=100, draws=50, progressbar=True)
    heading, _, row = [line for line in capsys.readouterr().out.splitlines() if line.strip()]
    assert max(len(heading), len(row)) <= width and "…" not in heading + row
    assert heading.split()[:4] == ["Progress", "Draw", "Phase", "Calls"]
    assert heading.split()[-1] == last and "ready" in row
