"""Panels of many units are fitted unit by unit, and get their exact profile intervals."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.core.space import ParameterSpace
from sbi_meta.search.panel import fit as by_units
from sbi_meta.search.panel import ridges, stages
from sbi_meta.search.panel.units import Unit

pytestmark = pytest.mark.filterwarnings("error")

UNITS, TIMES = 9, 40
T = np.linspace(0, 2, TIMES)
# Each unit's level is confounded with the shared slope, so neither profile is a slice.
Y = np.arange(UNITS)[:, None] + 0.5 * T + np.random.default_rng(1).normal(size=(UNITS, TIMES))
DERIVED = {"end": lambda p: p["level[2]"] + 2 * p["slope"], "up": lambda p: p["level[4]"] + 1}
TO_ONE = np.arange(1, 31) / 30
CUTOFF = stats.chi2.ppf(0.95, 1)


def unit(y, transforms=None):
    """The noise is split between state and observation, so that the filter has work to do."""
    return pm.Model(
        {"y": y},
        states=["x"],
        params={"level": 0.0, "slope": 0.0},
        covariates=pm.Covariates(np.arange(TIMES + 1), {"z": np.r_[0, T]}),
        rinit=lambda: 0.0,
        rprocess=lambda rng: 0.6 * rng.normal(),
        dmeasure=lambda y, x, level, slope, z: pm.normal_logpdf(y, x + level + slope * z, 0.8),
        transforms=transforms,
        particles=100,
    )


PANEL = pm.Panel({k: unit(y) for k, y in enumerate(Y)}, specific=["level"])
DESIGN = np.column_stack([np.tile(T, UNITS), np.repeat(np.eye(UNITS), TIMES, axis=0)])


def exact(weights):
    """Least squares' interval for a linear function of the slope and the levels."""
    covariance = np.linalg.inv(DESIGN.T @ DESIGN)
    centre = weights @ covariance @ DESIGN.T @ Y.ravel()
    return centre + np.array([-1, 1]) * np.sqrt(CUTOFF * weights @ covariance @ weights)


def assert_close(found, ends):
    assert np.abs(np.subtract(found, ends)).max() < 0.15 * np.ptp(ends)


@pytest.mark.slow
def test_shared_specific_and_derived_intervals_are_the_exact_profiles(tmp_path):
    def fitted():
        return sbi.infer(
            pm.loglik_simulator(PANEL),
            PANEL.expand({"slope": 0.0, "level": 3.0}),
            derived=DERIVED,
            intervals=["slope", "level[0]", "level[8]", "end"],
            method="profile",
            rng=1,
            workers=1,
            checkpoint=tmp_path / "log",
        )

    fit, eye = fitted(), np.eye(UNITS + 1)
    wanted = {"slope": eye[0], "level[0]": eye[1], "level[8]": eye[9], "end": 2 * eye[0] + eye[3]}
    for name, weights in wanted.items():
        assert_close(fit.interval(name), exact(weights))
    assert abs(fit.estimate["level[5]"] - exact(eye[6]).mean()) < 0.15 * np.ptp(exact(eye[6]))
    residuals = Y.ravel() - DESIGN @ np.linalg.lstsq(DESIGN, Y.ravel(), rcond=None)[0]
    assert abs(fit.loglik - stats.norm.logpdf(residuals).sum()) < 4 * fit.loglik_se + 0.2
    own = fit.profile("level[8]")
    assert abs(own.cutoff[0] + CUTOFF / 2 - fit.loglik) < 4 * (fit.loglik_se + own.loglik_se.max())
    assert fit.test({"level[0]": 3.0}).pvalue < 1e-3 and "level[8]" in str(fit) and fit.to_json()
    assert PANEL.params_of(8, fit) == {
        "level": fit.params["level[8]"],
        "slope": fit.params["slope"],
    }
    assert len(fit.plot().axes) == 4 and fit.diagnostics()
    assert fitted().interval("end") == fit.interval("end")
    assert_kept_whole(fit, pm.loglik_simulator(PANEL), tmp_path / "fit.npz", DERIVED)
    stored = sbi.read_fit(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="no function for end"):
        stored.extend(300, simulator=pm.loglik_simulator(PANEL))
    swapped = pm.Panel({k: unit(y) for k, y in enumerate(Y[::-1])}, specific=["level"])
    for model, message in (swapped, "does not repeat"), (unit(Y[0]), "this fit's units"):
        with pytest.raises(ValueError, match=message):
            stored.extend(300, simulator=pm.loglik_simulator(model), derived=DERIVED)


@pytest.mark.parametrize(
    ("function", "home"),
    [
        (lambda p: p["level[0]"] * p["level[1]"], None),
        (lambda p: min(p["level[0]"], p["level[1]"]), None),
        (lambda p: p["level[0]"] + p["slope"] * p["level[1]"], None),
        (lambda p: p["slope"] * p["level[1]"], "1"),
        (lambda p: np.log(0.1 + p["level[1]"]), "1"),
    ],
)
def test_a_derived_quantity_is_placed_by_more_than_its_slopes_at_the_start(
    monkeypatch, function, home
):
    homes = by_units.homes

    def placed(problem, simulator):
        raise StopIteration(homes(problem, simulator))

    monkeypatch.setattr(by_units, "homes", placed)
    start = PANEL.expand({"slope": 0.0, "level": 0.0})
    with pytest.raises(StopIteration) as stopped:
        sbi.infer(pm.loglik_simulator(PANEL), start, derived={"x": function})
    found = stopped.value.args[0]
    assert found is None if home is None else found["x"] == home  # None: the ordinary search.


def assert_kept_whole(fit, simulator, path, derived=None):
    fit.save(path)
    stored = sbi.read_fit(path)
    assert stored.to_json() == fit.to_json() and str(stored) == str(fit)
    assert stored.estimate == fit.estimate
    np.testing.assert_array_equal(sbi.read(path).ll, fit.simll.ll)
    stored.save(path)
    with pytest.raises(ValueError, match="has no simulator"):
        stored.extend(300)
    more = sbi.read_fit(path, simulator, derived=derived).extend(300, workers=1)
    assert more.to_json() == fit.extend(300, checkpoint=None).to_json()
    assert more.budget > fit.budget


@pytest.mark.slow
def test_units_that_share_nothing_free_are_fitted_apart(tmp_path):
    f = pm.loglik_simulator(PANEL, fixed={"slope": 0.5})
    fit = sbi.infer(f, PANEL.expand({"level": 3.0}), rng=1, workers=1)
    for k, y in enumerate(Y - 0.5 * T):
        assert_close(fit.interval(f"level[{k}]"), stats.norm.interval(0.95, y.mean(), TIMES**-0.5))
    assert_kept_whole(fit, f, tmp_path / "fit.npz")


def test_a_unit_in_which_nothing_varies_still_counts_in_the_log_likelihood(monkeypatch, tmp_path):
    monkeypatch.setattr(by_units, "MOST_FOR_WINDOW", 1)
    panel = pm.Panel({k: PANEL.units[str(k)] for k in range(3)}, specific=["level"])
    f = pm.loglik_simulator(panel, fixed={"slope": 0.5})
    fit = sbi.infer(f, {"level[1]": 1.0, "level[2]": 2.0}, rng=1, workers=1)
    levels = np.array([[fit.params[f"level[{k}]"]] for k in range(3)])
    assert abs(fit.loglik - stats.norm.logpdf(Y[:3], levels + 0.5 * T).sum()) < 4 * fit.loglik_se
    fit.save(tmp_path / "fit.npz")
    assert sbi.read_fit(tmp_path / "fit.npz").loglik == fit.loglik


def test_a_start_near_zero_does_not_leave_the_ridges_to_noise():
    """Its first window is a twentieth of a standard error wide."""
    start, eye = PANEL.expand({"slope": 0.05, "level": 3.0}), np.eye(UNITS + 1)
    wanted = {"slope": eye[0], "level[0]": eye[1]}
    f = pm.loglik_simulator(PANEL)
    fit = sbi.infer(f, start, intervals=list(wanted), method="profile", rng=1, workers=1)
    for name, weights in wanted.items():
        assert_close(fit.interval(name), exact(weights))


@pytest.mark.parametrize(
    ("own", "given"),
    [
        (None, {"slope": (-1000, 1000)}),
        pytest.param({"slope": (-1e6, 1e6), "level": (-1e4, None)}, {}, marks=pytest.mark.slow),
    ],
)
def test_vast_bounds_do_not_set_the_scale(own, given):
    panel, eye = pm.Panel({k: unit(y, own) for k, y in enumerate(Y)}, ["level"]), np.eye(UNITS + 1)
    wanted = {"slope": eye[0], "level[0]": eye[1]}
    f, start = pm.loglik_simulator(panel), panel.expand({"slope": 0.0, "level": 3.0})
    options = {"intervals": list(wanted), "method": "profile", "rng": 1, "workers": 1}
    fit = sbi.infer(f, start, transform=given, **options)
    for name, weights in wanted.items():
        assert_close(fit.interval(name), exact(weights))


def saturating(y):
    """Its height is confounded with the shared rate, along a ridge that bends."""

    def dmeasure(y, x, rate, height, base, sd, t):
        mean = base + height * (1 - np.exp(-rate * t / len(TO_ONE)))
        return pm.normal_logpdf(y, x + mean, sd * 0.91**0.5)

    return pm.Model(
        {"y": y},
        states=["x"],
        params={"rate": 2.0, "height": 2.0, "base": 0.3, "sd": 0.5},
        rinit=lambda: 0.0,
        rprocess=lambda sd, rng: rng.normal(0, 0.3 * sd),
        dmeasure=dmeasure,
        particles=30,
    )


def saturating_fit(units, seed):
    """The data and their fit. The transforms are `infer`'s alone, and unknown to the model."""
    y = np.random.default_rng([seed, units]).normal(3 * -np.expm1(-3 * TO_ONE), 0.6, (units, 30))
    panel = pm.Panel(dict(enumerate(map(saturating, y))), ["height", "base", "sd"])
    positive = panel.expand({"rate": "log", "sd": "log"})
    options = {"intervals": "rate", "method": "profile", "rng": seed, "workers": 1}
    return y, sbi.infer(pm.loglik_simulator(panel), panel.params, transform=positive, **options)


def exact_rate(y):
    """The profile's ends: given the rate, each unit is a straight line."""
    rates = np.geomspace(0.05, 30, 2000)
    curves = stats.zscore(np.exp(-rates[:, None] * TO_ONE), axis=1)
    heights = -15 * np.log(y.var(axis=1) - (curves @ y.T / 30) ** 2).sum(axis=1)
    return rates[heights > heights.max() - CUTOFF / 2][[0, -1]]


@pytest.mark.slow
@pytest.mark.parametrize(("units", "runs"), [(3, 4), (8, 1)])
def test_ridges_that_bend_give_the_exact_profile(units, runs):
    for seed in range(1, runs + 1):
        y, fit = saturating_fit(units, seed)
        assert_close(fit.interval("rate"), exact_rate(y))


def test_the_ridges_of_a_large_panel_settle_despite_its_noise():
    """Each unit adds -|phi - 1|^2 / 2, so the panel's standard errors are a twentieth."""
    size, rng = 400, np.random.default_rng(1)
    shared = ParameterSpace(["a", "b", "c"]).coordinates({"a": 0, "b": 0, "c": 0})
    simulator, none = SimpleNamespace(precision=100, is_adjustable=False), np.zeros
    own = none(0), none((0, 0)), none(3), none((0, 3)), none((0, 3, 3)), none(3), none((3, 3))
    units = [Unit(str(k), simulator, {}, None, *own) for k in range(size)]

    def runner(design):
        totals = -sum((design[x] - 1) ** 2 for x in "abc") / 2
        noisy = totals[:, None] + rng.normal(0, 1.0, (len(totals), size))
        return np.stack([noisy, np.full_like(noisy, 0.5)], axis=2)

    runner.generator, runner.expect = lambda: rng, lambda count: None
    assert ridges.find_ridges(units, shared, 0.5 * np.eye(3), runner, rounds=4)
    # Over this window, the slope of a cubic through 80 points has an error of about 0.6.
    np.testing.assert_allclose(units[0].anchor, 1, atol=3 * 0.6 / np.sqrt(size))


def test_a_cubic_gives_a_ridge_s_bend():
    bend, slope = np.array([[[0.4, 0.1], [0.1, -0.2]]]), np.array([[0.3, -0.1]])
    own, axes = ParameterSpace(["a"]).coordinates({"a": 0}), np.array([[2, 0.5], [0, 1]])
    level = np.zeros(2), slope, np.zeros((1, 2, 2)), np.zeros(2), np.zeros((2, 2))
    alone = Unit("a", None, {}, own, np.zeros(1), np.array([[0.5]]), *level)
    z = np.random.default_rng(1).uniform(-1, 1, (80, 3))
    phi, off = z[:, :2] @ axes.T, 0.5 * z[:, 2]
    # To third order, this is -2 (off - phi' bend phi / 2)^2.
    _, alone.bend = ridges._refit(
        alone, z, 2 * off * ((phi @ bend[0] * phi).sum(axis=1) - off), axes
    )
    expected = phi @ slope[0] + (phi @ bend[0] * phi).sum(axis=1) / 2
    ridges.move_anchors([alone], np.array([0.7, -0.3]))
    np.testing.assert_allclose(alone.ridge(phi)[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("searches", [0, 3])
@pytest.mark.slow
def test_an_interruption_leaves_the_work_of_every_stage_on_the_error(searches, monkeypatch):
    """It comes in the first stage, or in the third search that follows it."""
    calls, begun = [], set()

    def counting(kind, method):
        original = getattr(kind, method)

        def counted(self, points, rngs):
            if kind is not ridges.EachUnit:
                begun.add(self.unit.label if kind is stages.OneUnit else None)
            if len(begun) == searches and len(calls) > 100:
                raise KeyboardInterrupt
            result = original(self, points, rngs)
            calls.extend([kind] * (len(points) if method == "batch" else 1))
            return result

        monkeypatch.setattr(kind, method, counted)

    counting(ridges.EachUnit, "__call__")
    counting(stages.AlongRidges, "__call__")
    counting(stages.OneUnit, "batch")
    start = PANEL.expand({"level": 1.0, "slope": 0.0})
    with pytest.raises(KeyboardInterrupt) as caught:
        sbi.infer(pm.loglik_simulator(PANEL), start, budget=2000, rng=1, workers=1)
    sizes = {name: s.ll.shape[1] for name, s in caught.value.finished.items()}
    first = [sizes.pop(f"first stage, unit {k}") for k in range(UNITS)]
    assert first == [calls.count(ridges.EachUnit)] * UNITS
    assert sum(sizes.values()) == len(calls) - first[0]
    assert ("shared" in sizes and "unit 0" in sizes) == bool(searches)


def test_a_time_limit_stops_every_stage_of_a_panel():
    start = PANEL.expand({"slope": 0.0, "level": 3.0})
    options = {"intervals": ["slope", "level[0]"], "method": "profile", "rng": 1, "workers": 1}
    with pytest.warns(sbi.doubts.Doubt):
        fit = sbi.infer(pm.loglik_simulator(PANEL), start, time_limit=1e-9, **options)
    assert fit.budget < 300 and any("time limit" in str(doubt) for doubt in fit.doubts)
    assert fit.interval("slope") == (-np.inf, np.inf)
    assert "not_settled" in {doubt.kind for doubt in fit.doubts}
