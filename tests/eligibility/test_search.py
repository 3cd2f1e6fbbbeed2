"""Searches for eligible points."""

import sys

import numpy as np
import pytest
from scipy import stats

from sbi_meta.eligibility import Box, search
from sbi_meta.eligibility.acquisition import FROM_MOMENTS
from sbi_meta.eligibility.proposals import Turbo
from sbi_meta.eligibility.surrogate import Surrogate

pytestmark = pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")

BOX = Box(
    {"a": (-3, 3), "b": (-3, 3), "rate": (1e-3, 1e3), "count": (0, 60)}, log="rate", integer="count"
)


def simulator(params, size, rng):
    assert type(params["count"]) is int
    if params["a"] + params["b"] > 3:
        raise ValueError("a + b is over 3")
    means = [params["a"], params["b"], np.log10(params["rate"]), params["count"] / 10]
    return rng.normal(means, params.get("sd", 1), (size, 4))


TRUTH = {"a": 1, "b": -1, "rate": 0.1, "count": 20}
OBSERVED = simulator(TRUTH, 200, np.random.default_rng(0))


def run(simulator=simulator, box=BOX, **options):
    return search(simulator, OBSERVED, box, **{"rng": 1, "workers": 1} | options)


@pytest.mark.parametrize(
    ("method", "distance"), [("turbo", "sks"), ("turbo", "esmd"), ("bayes", "ssmd")]
)
@pytest.mark.slow
def test_a_search_closes_in_where_random_points_do_not(method, distance):
    found = run(method=method, distance=distance, budget=70)
    blind = run(method="random", distance=distance, budget=70)
    np.testing.assert_array_equal(found.distance[:10], blind.distance[:10])
    assert np.nanmedian(found.distance[-20:]) < np.nanquantile(blind.distance, 0.1)
    assert np.all(np.abs(found.points["a"] - 1) < 0.7)
    assert found.eligible.any() or method == "bayes"
    assert "a + b is over 3" in str(blind.doubts[0])


def test_a_search_finds_its_way_when_the_first_distances_are_all_one():
    found = run(box={"a": (-5000, 4)}, fixed={"b": -1, "rate": 0.1, "count": 20}, budget=45)
    assert np.all(found.distance[:10] == 1) and np.nanmin(found.distance) < 0.5


def test_a_checkpoint_continues_with_a_greater_budget(tmp_path):
    calls = []

    def counted(params, size, rng):
        calls.append(params)
        return simulator(params, size, rng)

    run(budget=16, batch=2, checkpoint=tmp_path / "run")
    resumed = run(counted, budget=22, batch=2, checkpoint=tmp_path / "run")
    assert len(calls) <= 6 + 2  # One run recognises the simulator, and one recalls a refusal.
    assert resumed.to_json() == run(budget=22, batch=2).to_json()


def test_a_search_that_would_now_go_elsewhere_keeps_the_stored_points(tmp_path, monkeypatch):
    first = run(budget=16, checkpoint=tmp_path / "run")
    monkeypatch.setattr("sbi_meta.eligibility.proposals.Turbo.FIRST_SIDE", 0.3)
    with pytest.warns(UserWarning, match="holds other points"):
        resumed = run(budget=18, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.distance[:16], first.distance)
    for name, values in first.candidates.items():
        np.testing.assert_array_equal(resumed.candidates[name][:16], values)


def test_stop_after_and_fixed():
    options = {"box": {"a": (-3, 3)}, "fixed": {"b": -1, "rate": 0.1, "count": 20}}
    for method in ("random", "turbo"):
        found = run(method=method, stop_after=3, initial=2, **options)
        assert found.eligible.sum() == 3 and found.eligible[-1]
    assert found.plot("progress").axes[0].get_xlabel() == "Candidates tried"


def test_other_errors_stop_the_search_and_keep_its_work():
    calls = []

    def failing(params, size, rng):
        calls.append(params)
        return simulator(params, size, rng) if len(calls) <= 12 else np.full((size, 4), np.nan)

    with pytest.raises(ValueError, match="output is nan") as caught:
        run(failing)
    assert len(caught.value.finished.distance) == 12


def test_a_box_that_is_all_refused_is_an_error():
    with pytest.raises(ValueError, match=r"refused 15 of the 15.*a \+ b is over 3"):
        run(box={"a": (5, 6)}, fixed={"b": 0, "count": 1}, budget=15)


def test_only_random_search_works_without_scikit_learn(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.gaussian_process", None)
    with pytest.raises(ImportError, match=r"pip install .*\[search\]"):
        run()
    assert len(run(method="random", budget=5).distance) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "trubo"}, "did you mean 'turbo'"),
        ({"budget": 0}, "budget is 0"),
        ({"budget": 10**5}, "too slow"),
        ({"fixed": {"a": 1}}, "both fixed and in the box"),
        ({"fixed": {"sd": [1, 2]}}, "one number for each name"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_the_trust_region_grows_shrinks_and_restarts():
    turbo = Turbo(Box({"x": (0, 1)}), initial=1, rng=np.random.default_rng(1))
    sides = []
    for value in [5.0, 4.0, 3.0, np.nan, *[9.0] * 31]:
        turbo.tell(np.array([[0.5]]), np.array([value]))
        sides.append(turbo.side)
    assert sides[:7] == [0.8, 1.6, 1.6, 1.6, 1.6, 1.6, 0.8]
    assert sides[-2:] == [1.6 / 2**7, 0.8] and not len(turbo.values)


def test_thompson_samples_have_the_exact_posterior_moments():
    from sklearn.gaussian_process import GaussianProcessRegressor

    rng, surrogate, repeats = np.random.default_rng(2), Surrogate(2), 500
    points, places = rng.random((15, 2)), np.array([[0.2, 0.2], [0.5, 0.9], [1.3, 0.5]])
    values = np.sin(6 * points[:, 0]) + points[:, 1] + rng.normal(0, 0.3, 15)
    surrogate.update(points, values)
    exact = GaussianProcessRegressor(surrogate._kernel, optimizer=None)
    mean, sd = exact.fit(points, (values - values.mean()) / values.std()).predict(places, True)
    variance = sd**2 - surrogate._kernel.k2.noise_level
    draws = np.array([surrogate.draw(places, rng) for _ in range(repeats)])
    for deviations, truth in ((draws - mean, 0), ((draws - mean) ** 2, variance)):
        errors = deviations.std(axis=0) / np.sqrt(repeats)
        assert np.all(np.abs(deviations.mean(axis=0) - truth) < 4 * errors)


def test_acquisition_functions_match_their_definitions():
    mean, sd, best = np.array([0.3, -0.5]), np.array([1.2, 0.4]), -0.2
    for k, law in enumerate(map(stats.norm, mean, sd)):
        ei, pi, lcb = (f(mean, sd, best)[k] for f in FROM_MOMENTS.values())
        assert -ei == pytest.approx(law.expect(lambda x: best - 0.01 - x, ub=best - 0.01))
        assert stats.norm.sf(pi) == pytest.approx(law.cdf(best - 0.01))
        assert lcb == pytest.approx(law.ppf(0.025), abs=1e-3)


@pytest.mark.parametrize("acquisition", list(FROM_MOMENTS))
def test_every_acquisition_function_closes_in_with_batches(acquisition):
    options = {"box": {"a": (-9, 3), "b": (-9, 0)}, "fixed": {"rate": 0.1, "count": 20}}
    options |= {"budget": 30, "distance": "ssmd", "threshold": "bonferroni"}
    found = run(method="bayes", acquisition=acquisition, batch=2, **options)
    blind = run(method="random", **options)
    assert np.median(found.distance[-10:]) < np.quantile(blind.distance, 0.2)
    with pytest.raises(ValueError, match="no acquisition"):
        run(method="random", acquisition=acquisition)
