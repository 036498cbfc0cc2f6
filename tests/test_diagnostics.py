import functools

import matplotlib.pyplot as plt
import numpy as np
import problems
import pymc as pm
import pytest
from matplotlib.figure import Figure
from support import (
    MEAN,
    SD,
    Counted,
    Gaussian,
    draws,
    estimates,
    gaussian_model,
    gaussian_series,
    normal_loglik,
    normal_model,
    sample,
    stat,
    with_noise,
)

import pymc_ada as ada


@pytest.fixture(scope="module")
def model():
    return normal_model()


@pytest.fixture(scope="module")
def runs(model):
    with model:
        steps = {"PMCMC": ada.PMCMC(), "ADA": ada.ADA(), "Slice": pm.Slice()}
        return {name: sample(step, chains=2, tune=300) for name, step in steps.items()}


@pytest.fixture(scope="module")
def shifted(model):
    with model:
        step = ada.ADA(surrogate=lambda x: normal_loglik(x - SD), selector="coin")
        return sample(step, draws=10_000)


@pytest.mark.slow
def test_compare(runs):
    table = ada.compare(runs)
    assert list(table.index) == list(runs) and list(table["exact"]) == [True, False, True]
    ours = table.loc["ADA"]
    assert ours["calls"] == stat(runs["ADA"], "likelihood_calls").sum()
    assert (
        ours["ess_per_call"]
        == ours["least_ess"] / ours["calls"]
        > 4 * table.loc["PMCMC", "ess_per_call"]
    )
    assert ours["surrogate_decisions"] == np.mean(stat(runs["ADA"], "route") == 6) > 0.9
    assert 0 <= ours["error_bound"] < 0.01 and table.loc["PMCMC", "error_bound"] == 0
    assert table.loc["PMCMC", "metropolis_moves"] == 1
    assert table.loc["Slice", "ess_per_second"] > 0 and np.isnan(table.loc["Slice", "ess_per_call"])
    with pytest.raises(TypeError, match="dict of results"):
        ada.compare(runs["ADA"])


@pytest.mark.slow
def test_compare_posteriors(runs, shifted):
    table = ada.compare_posteriors({**runs, "shifted": shifted}, reference="Slice").loc["x[1]"]
    mine, base = draws(shifted)[..., 1], draws(runs["Slice"])[..., 1]
    assert table.loc["shifted", "shift_in_sds"] == pytest.approx(
        (mine.mean() - base.mean()) / base.std()
    )
    assert list(table["shift_in_mcse"].abs() > 4) == [False, False, False, True]


def test_the_case_table_measures_on_fresh_calls(shifted):
    counted = Counted()
    table = ada.case_table(shifted, budget=2000, model=normal_model(counted), random_seed=0)
    assert 0 < counted.calls <= 2000 and table["share"].sum() == pytest.approx(1)
    assert (table.loc[2, "called_likelihood"], table.loc[4, "called_likelihood"]) == (1, 0)
    run, cases = ada.read_run(shifted), stat(shifted, "case").ravel()
    rises = np.array(
        [normal_loglik(b) > normal_loglik(a) for a, b in zip(run.origins, run.proposals)]
    )
    for case, row in table.iterrows():
        truth = np.mean(rises[cases == case] == (case in (1, 4)))
        assert abs(row["assumption_holds"] - truth) < 4 * row["standard_error"]


def test_the_audit_flags_and_corrects_a_shifted_surrogate(model, shifted):
    found = ada.audit(shifted, model=model, random_seed=0)
    assert found.verdict == "biased" and found.calls == 1000
    true_errors = (draws(shifted).mean((0, 1)) - MEAN) / SD
    assert (
        np.abs(found.table["mean_error"] - true_errors) < 4 * found.table["mean_error_se"]
    ).all()
    assert np.abs(found.draws["x"].mean(["chain", "draw"]).values - MEAN).max() < 0.2 * SD


def test_the_audit_flags_mcwm_under_heavy_noise():
    with normal_model(with_noise(5)):
        found = ada.audit(sample(ada.MCWM(), draws=3000), random_seed=0)
    assert found.verdict == "biased" and "sd of" in found.reason and found.draws is None


def test_the_audit_says_when_the_budget_cannot_tell(runs):
    found = ada.audit(runs["ADA"], budget=50, model=normal_model(with_noise(2)), random_seed=0)
    assert found.verdict == "cannot tell" and "budget=" in repr(found)


@pytest.mark.slow
def test_the_audit_measures_a_healthy_runs_small_errors():
    with normal_model(with_noise(0.5)):
        result = sample(ada.ADA(), draws=2000)
        found = ada.audit(result, budget=3000, random_seed=0)
    true_errors = (draws(result).mean((0, 1)) - MEAN) / SD
    assert (abs(found.table["mean_error"] - true_errors) < 4 * found.table["mean_error_se"]).all()
    assert (found.table["mean_error_se"] < 0.06).all() and found.verdict != "cannot tell"
    assert found.verdict == "pass" or np.abs(true_errors).max() > 0.1


@pytest.mark.long
def test_the_audit_passes_healthy_runs():
    with normal_model(with_noise(0.5)):
        step = ada.ADA()
        audits = [ada.audit(sample(step, seed=k, draws=2000), random_seed=k) for k in range(40)]
    passes = sum(found.verdict == "pass" for found in audits)
    print(f"{passes} of 40 pass")
    assert passes >= 0.95 * 40 - 3 * np.sqrt(40 * 0.95 * 0.05)


@pytest.mark.parametrize("particles", [5, 5000])
def test_the_suggested_particle_count(particles):
    y = Gaussian(60).simulate()
    model_with = functools.partial(gaussian_model, y, filter="bootstrap")
    advice = ada.suggest_particles({}, model=model_with(particles=particles), random_seed=0)
    assert 0.7 < estimates(model_with(particles=advice.particles)).std() < 1.4
    assert (advice.sd > 1) == (particles == 5) and f"{advice.particles:,} particles" in str(advice)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ricker", "nile"])
def test_the_suggested_particle_count_on_real_data(name):
    def build(particles):
        if name == "ricker":
            return problems.ricker_model(problems.column("ricker.csv", "y"), particles=particles)
        start, flow = pm.Normal.dist(1000, 500), problems.column("nile.csv", "flow")
        return gaussian_model(flow, a=1, q=38.3, r=122.9, initial=start, t0=1, particles=particles)

    point = {"log_r": 3.75, "log_phi": 2.29, "log_sigma": -1.47}
    advice = ada.suggest_particles(point, model=build(1000), random_seed=0)
    sd = estimates(build(advice.particles), point, count=500).std()
    print(f"{name}: {advice.particles} particles, sd {sd:.2f}")
    assert 0.7 < sd < 1.4


def test_the_noise_of_a_black_box_over_a_run(runs):
    advice = ada.suggest_particles(runs["ADA"], model=normal_model(with_noise(3)), random_seed=0)
    assert advice.particles is None and advice.sd == pytest.approx(3, rel=0.25)


def test_plots_of_runs(model, runs):
    figure = ada.plot_posteriors(runs, priors=True, true_values={"x": [1, -2]}, model=model)
    assert [axes.get_xlabel() for axes in figure.axes] == ["x[0]", "x[1]"]
    assert {text.get_text() for text in figure.legends[0].texts} == {*runs, "prior", "true value"}
    x, density = figure.axes[0].lines[1].get_data()
    assert np.trapezoid(x * density, x) == pytest.approx(MEAN[0], abs=0.1)
    predicted, actual = ada.plot_surrogate(runs["ADA"]).axes[0].collections[0].get_offsets().T
    np.testing.assert_allclose(predicted, actual, atol=0.05)
    dots = ada.plot_proposals(runs["ADA"], var_names=["x"]).axes[0].collections
    assert sum(len(group.get_offsets()) for group in dots) == 1000
    with pytest.raises(ValueError, match="used no surrogate"):
        ada.plot_surrogate(runs["PMCMC"])
    plt.close("all")


def test_plots_of_states():
    y = Gaussian(10).simulate()
    with pm.Model():
        gaussian_series(y, a=pm.Uniform("a", -1, 1))
        result = sample(ada.PMCMC(), tune=50, draws=30)
        paths, future = ada.latent_paths(result), ada.forecast(result, steps=3)
        figures = (
            ada.plot_paths(paths, future, observed={"y": y}),
            ada.plot_filter(ada.filter_diagnostics(result)),
        )
    assert all(isinstance(figure, Figure) and len(figure.axes) == 2 for figure in figures)
    np.testing.assert_array_equal(figures[0].axes[0].lines[1].get_xdata(), [11, 12, 13])
    plt.close("all")
