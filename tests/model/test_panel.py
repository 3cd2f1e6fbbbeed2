import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pomp_models as pm
import sbi_meta as sbi


def unit(y, times=None, shift=0.0):
    """A level with noise and no hidden randomness, so that its likelihood is exact."""
    return pm.Model(
        {"y": y},
        times=times,
        t0=0,
        states=["x"],
        params={"level": 0.0, "sd": 1.0},
        transforms={"sd": "log"},
        covariates=pm.Covariates([0, 100], {"shift": [shift, shift]}),
        rinit=lambda: 0.0,
        rprocess=lambda level, shift: level + shift,
        dmeasure=lambda y, x, sd: pm.normal_logpdf(y, x, sd),
        rmeasure=lambda x, sd, rng: rng.normal(x, sd),
        particles=4,
    )


RNG = np.random.default_rng(1)
Y = {"a": RNG.normal(1, 2, 40), "b": RNG.normal(-1, 2, 25) + 10}
PANEL = pm.Panel({"a": unit(Y["a"]), "b": unit(Y["b"], 2 * np.arange(1, 26), 10)}, ["level"])
AT = {"level[a]": 0.5, "level[b]": -1.5, "sd": 2.0}


def exact(p):
    means = {"a": p["level[a]"], "b": p["level[b]"] + 10}
    return np.concatenate([stats.norm.logpdf(Y[u], means[u], p["sd"]) for u in Y])


def test_the_likelihood_is_that_of_the_units_with_their_own_data_times_and_covariates():
    run, f = pm.pfilter(PANEL, AT), pm.loglik_simulator(PANEL, fixed={"sd": 2.0})
    levels = {name: AT[name] for name in ("level[a]", "level[b]")}
    for pieces in run.cond_loglik, f(levels), pickle.loads(pickle.dumps(f))(levels):
        np.testing.assert_allclose(pieces, exact(AT))
    np.testing.assert_allclose(f({"level": 0.5, "level[b]": -1.5}), exact(AT))
    assert run.to_frame().groupby("unit").time.max().to_dict() == {"a": 40, "b": 50}
    assert f"{exact(AT).sum():.2f}" in str(run) and run.to_json() and run.plot().axes


def test_the_simulator_offers_what_a_models_does_and_a_batch_changes_nothing():
    series = {"a": [0.5, -1.0], "b": [2.0, 0.1, -0.3]}
    panel = pm.Panel({u: pm.stochastic_volatility(y) for u, y in series.items()}, "mu")
    f, one = pm.loglik_simulator(panel), pm.loglik_simulator(panel.units["a"])
    assert all(hasattr(f, name) for name in dir(one) if not name.startswith("_"))
    points = [{"mu[a]": 0.1}, {"kappa": 0.5}]
    rows = f.batch(points, [np.random.default_rng(k) for k in range(2)])
    np.testing.assert_array_equal(rows, [f(point, k) for k, point in enumerate(points)])
    assert np.std([f.with_precision(5000)({}, k).sum() for k in range(20)]) < 0.3 * np.std(
        [f({}, k).sum() for k in range(20)]
    )
    assert f.fingerprint != pm.loglik_simulator(pm.Panel(panel.units, "tau")).fingerprint


def test_simulations_have_each_units_mean():
    frame = pm.simulate(PANEL, AT, nsim=50, rng=1)
    for name, mean in {"a": 0.5, "b": 8.5}.items():
        y = frame.y[frame.unit == name]
        assert len(y) == 50 * len(Y[name]) and abs(y.mean() - mean) < 4 * 2 / np.sqrt(len(y))


def test_mif_reaches_the_maximum():
    def fall(x):
        return -exact(dict(zip(AT, x, strict=True))).sum()

    top = optimize.minimize(fall, [0, 0, 1], method="Nelder-Mead")
    fit = pm.mif(PANEL, rw_sd={"level": 0.05, "sd": 0.02}, iterations=100, cooling=0.3, rng=1)
    assert fall([fit.estimate[name] for name in AT]) - top.fun < 0.1
    assert fit.loglik == pytest.approx(exact(fit.estimate).sum())


def test_pmcmc_gives_the_exact_posterior():
    start, prior = {"level[a]": 0.0, "level[b]": 0.0}, lambda p: 0.0
    draws = pm.pmcmc(PANEL, start, prior=prior, draws=1000, warmup=300, chains=2, rng=1).samples
    for name, y in {"level[a]": Y["a"], "level[b]": Y["b"] - 10}.items():
        batches = draws[name].reshape(20, -1).mean(axis=1)
        assert abs(batches.mean() - y.mean()) < 4 * stats.sem(batches)
        assert draws[name].std() == pytest.approx(len(y) ** -0.5, rel=4 / np.sqrt(2 * 150))


def test_mistakes_are_named():
    with pytest.raises(pm.ModelError, match="did you mean 'level'"):
        pm.Panel(PANEL.units, ["levle"])
    with pytest.raises(ValueError, match=r"level\[c\]"):
        pm.pfilter(PANEL, {"level[c]": 1.0})
    units = {u: pm.linear_gaussian([1.0], params={"theta": x}) for u, x in enumerate([0.1, 0.2])}
    with pytest.raises(ValueError, match="no common default for theta"):
        pm.pfilter(pm.Panel(units))


def test_a_transform_of_several_names_is_expanded():
    panel = pm.Panel(PANEL.units, ["level", "sd"])
    each = {("level[a]", "sd[a]"): "simplex", ("level[b]", "sd[b]"): "simplex"}
    assert panel.expand({("level", "sd"): "simplex"}) == each


def test_a_forecast_does_not_draw_a_panel_s_uncertainty_from_one_unit():
    pooled = pm.Panel({"a": unit(Y["a"]), "b": unit(Y["a"][:10])})
    fit = sbi.infer(pm.loglik_simulator(pooled), {"level": 1.0}, method="profile", rng=1, workers=1)
    with pytest.raises(ValueError, match="rests on 50 observations"):
        pm.forecast(pooled.units["b"], fit, horizon=1)
    for model in pooled, pooled.units["a"]:
        with pytest.raises(ValueError, match="Give its values"):
            pm.pfilter(model, fit)


def test_values_may_come_as_a_series():
    model, values = PANEL.units["a"], pd.Series({"level": 0.5, "sd": 2.0})
    np.testing.assert_allclose(pm.loglik_simulator(model, fixed=values)({}), exact(AT)[:40])
    assert pm.mif(model, values, rw_sd=values / 99, iterations=1, rng=1).names == ("level", "sd")
    assert (
        pm.forecast(model, horizon=1, scenario=values, particles=9, paths=9).paths["x"] == 0.5
    ).all()
    chain = pm.pmcmc(
        model, values, prior=lambda p: 0, proposal_sd=values * [0.2, 0], draws=40, warmup=0, rng=1
    )
    assert (chain.samples["sd"] == 2).all()


def test_a_horizon_after_uneven_times_takes_whole_steps():
    model = unit(np.zeros(5), [1, 2, 4, 5, 7])
    assert pm.forecast(model, horizon=2, particles=9, paths=9).times.tolist() == [8, 9]
