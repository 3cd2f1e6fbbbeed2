"""Eligibility sets as a user meets them: level, running, errors, bounds and output."""

import json
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sbi_meta.eligibility import Box, doubts, eligibility_set, simulate_bounds

pytestmark = pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")

GRID = {"mu": np.linspace(-1, 1, 81)}


def normal(params, size, rng):
    return rng.normal(params["mu"], 1, size)


def correlated(params, size, rng):
    return params["mu"] + rng.normal(size=(size, 1)) + 0.1 * rng.normal(size=(size, 20))


OBSERVED = normal({"mu": 0}, 100, np.random.default_rng(0))


def find(simulator=normal, observed=OBSERVED, candidates=GRID, **options):
    return eligibility_set(simulator, observed, candidates, **{"rng": 1, "workers": 1} | options)


def kinds(result):
    return {doubt.kind for doubt in result.doubts}


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    ("distance", "threshold", "rows", "size"),
    [
        ("sks", "bonferroni", 40, 60),
        ("sks", "one-sample", 30, 2000),
        ("ssmd", "bonferroni", 400, 400),
        ("esmd", "bonferroni", 400, 400),
        ("sks", "permutation", 12, 7),
        ("ssmd", "permutation", 7, 12),
        ("esmd", "permutation", 9, 9),
    ],
)
def test_the_truth_is_kept_at_the_level(distance, threshold, rows, size, tied):
    def simulator(params, size, rng):
        return rng.poisson(3, (size, 2)) if tied else rng.gamma(5, size=(size, 2))

    rng, repeats, level = np.random.default_rng(5), 200, 0.8
    rule = {"distance": distance, "threshold": threshold, "level": level, "permutations": 19}
    rule |= {"size": size, "rng": rng, "progress": False}
    kept = [
        find(simulator, simulator({}, rows, rng), {"x": [0]}, **rule).eligible[0]
        for _ in range(repeats)
    ]
    assert np.mean(kept) > level - 3.5 * np.sqrt(level * (1 - level) / repeats)


@pytest.mark.parametrize("distance", ["sks", "ssmd", "esmd"])
def test_the_default_threshold_keeps_its_level_on_heavy_tails(distance):
    def simulator(params, size, rng):
        return rng.lognormal(0, 2, (size, 10))

    rng, repeats, level = np.random.default_rng(6), 200, 0.9
    rule = {"distance": distance, "level": level, "permutations": 19, "rng": rng, "progress": False}
    kept = [
        find(simulator, simulator({}, 50, rng), {"x": [0]}, **rule).eligible[0]
        for _ in range(repeats)
    ]
    assert np.mean(kept) > level - 3.5 * np.sqrt(level * (1 - level) / repeats)


@pytest.mark.parametrize("level", [0.9, 0.95])
def test_permutation_rejects_when_its_pvalue_is_at_most_alpha(level):
    found = find(threshold="permutation", distance="ssmd", permutations=19, level=level)
    assert np.isclose(found.pvalue, 1 - level).any()
    np.testing.assert_array_equal(found.eligible, found.pvalue > 1 - level + 1e-9)


@pytest.mark.parametrize("distance", ["sks", "ssmd"])
def test_permutation_gives_a_smaller_set_on_correlated_features(distance):
    observed = correlated({"mu": 0}, 60, np.random.default_rng(2))
    papers = find(correlated, observed, distance=distance, threshold="bonferroni")
    ours = find(correlated, observed, distance=distance, threshold="permutation", permutations=99)
    assert 0 < ours.eligible.sum() < papers.eligible.sum() < 81


def test_features_choose_what_is_compared():
    def wide(params, size, rng):
        return np.c_[normal(params, size, rng), np.full(size, 9)]

    observed = np.c_[OBSERVED, np.zeros(100)]
    assert not find(wide, observed).eligible.any()
    first_only = find(wide, observed, features=lambda x: x[:, 0])
    np.testing.assert_array_equal(first_only.distance, find().distance)


def test_features_trained_on_the_observations_are_refused():
    class Trained:
        def __call__(self, rows):
            return rows

        def trained_on(self, rows):
            return OBSERVED[0] in rows

    with pytest.raises(ValueError, match="trained on some of the observed"):
        find(features=Trained())
    assert find(observed=OBSERVED[1:], features=Trained()).eligible.any()


def test_doubts_about_the_rule():
    assert not find().doubts
    assert not find(threshold="one-sample", size=1000).doubts
    assert not find(distance="ssmd", threshold="bonferroni").doubts
    assert "level" in kinds(find(threshold="one-sample", size=100))
    for observed, distance in (np.exp(2 * OBSERVED), "ssmd"), (OBSERVED[:30], "esmd"):
        assert "level" in kinds(find(observed=observed, distance=distance, threshold="bonferroni"))
        assert "level" not in kinds(find(observed=observed, distance=distance))
    assert "level" in kinds(find(features=lambda x: x - x.mean()))
    assert "no_power" in kinds(find(size=1))
    assert "no_power" in kinds(find(observed=OBSERVED[:3], threshold="permutation"))


def test_an_empty_set_is_a_result_that_shows_the_nearest():
    with pytest.warns(
        doubts.EmptySetWarning, match="model may be wrong, or the candidates too few"
    ):
        found = find(candidates={"mu": [3, 1.25, 2]})
    assert found.nearest == {"mu": 1.25}
    assert "Nearest" in str(found) and "1.25" in str(found)
    assert np.isnan(found.bounds("mu")).all()
    assert np.isnan(simulate_bounds(found, normal, workers=1).upper)


def test_the_nearest_is_found_when_every_distance_is_one():
    found = find(candidates={"mu": [90, -70, 30, -50]})
    assert np.all(found.distance == 1) and found.nearest == {"mu": 30}


def test_data_frames_with_columns_in_another_order_are_refused():
    frame = pd.DataFrame({"a": OBSERVED, "b": OBSERVED + 1})
    assert find(lambda *_: frame, frame).eligible.all()
    with pytest.raises(ValueError, match="same order"):
        find(lambda *_: frame[["b", "a"]], frame)


def test_results_do_not_depend_on_where_they_run():
    rule = {"threshold": "permutation", "permutations": 19}
    with ThreadPoolExecutor(2) as pool:
        others = [
            find(executor=pool, **rule),
            find(lambda *x: x[2].normal(x[0]["mu"], 1, x[1]), workers=2, **rule),
        ]
    for other in others:
        assert other.to_dict() == find(**rule).to_dict()
    assert find(rng=2).to_dict() != find().to_dict()


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.r_[np.zeros(99), np.inf], "output is inf in row 99"),
        (np.zeros(99), r"shape \(99,\).*100 rows"),
        (np.zeros((100, 2)), "2 value.*observed data have 1"),
    ],
)
def test_a_bad_output_keeps_finished_work_and_resumes(bad, message, tmp_path):
    calls = []

    def faulty(params, size, rng):
        return bad if params["mu"] > 0.51 else normal(params, size, rng)

    def mended(params, size, rng):
        calls.append(params)
        return normal(params, size, rng)

    with pytest.raises(ValueError, match=message) as caught:
        find(faulty, checkpoint=tmp_path / "run")
    assert "mu=0.525" in caught.value.__notes__[0]
    np.testing.assert_array_equal(caught.value.finished.distance, find().distance[:61])
    assert find(mended, checkpoint=tmp_path / "run").to_dict() == find().to_dict()
    assert len(calls) == 20 + 1  # One finished candidate is run again, to recognise the simulator.


@pytest.mark.parametrize(
    "change",
    [
        {"observed": OBSERVED + 1e-9},
        {"size": 99},
        {"level": 0.9},
        {"distance": "ssmd"},
        {"threshold": "one-sample"},
        {"features": np.abs},
        {"rng": 2},
        {"simulator": lambda params, size, rng: normal(params, size, rng) + 1},
    ],
)
def test_a_checkpoint_refuses_another_run(change, tmp_path):
    far = {"candidates": {"mu": [50.0, 0.0]}, "checkpoint": tmp_path / "run"}  # A distance of 1.
    find(**far)
    with pytest.raises(ValueError, match="from a run with another"):
        find(**far, **change)


def test_refused_candidates_can_be_skipped(tmp_path):
    def choosy(params, size, rng):
        if params["mu"] < 0:
            raise ValueError("mu must not be negative")
        return normal(params, size, rng)

    for _ in range(2):  # The second reads the checkpoint.
        found = find(choosy, skip_refused=True, checkpoint=tmp_path / "run")
        assert "mu must not be negative" in str(found.doubts[0])
    np.testing.assert_array_equal(found.eligible, find().eligible & (GRID["mu"] >= 0))
    assert found.to_frame()["distance"].isna().sum() == 40
    with pytest.raises(ValueError, match="must not be negative"):
        find(choosy)


def test_memory_does_not_grow_with_candidates_times_size():
    def peak(count):
        tracemalloc.start()
        find(candidates={"mu": np.zeros(count)}, size=5000)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(220) - peak(20) < 200 * 5000 * 8 / 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [1, np.nan]}, "observed is nan in row 1"),
        ({"observed": [[1, 2, 3]]}, "one run"),
        ({"observed": np.zeros((2, 2, 2))}, r"shape \(2, 2, 2\)"),
        ({"candidates": {"mu": [1, 2], "sd": [1]}}, "vectors of one length"),
        ({"candidates": Box({"mu": (0, 1)})}, "box.sample"),
        ({"level": 95}, "level is 95"),
        ({"size": 0}, "size is 0"),
        ({"threshold": "permutaton"}, "did you mean 'permutation'"),
        ({"threshold": "one-sample", "distance": "ssmd"}, "Kolmogorov-Smirnov rule"),
        ({"threshold": "permutation", "permutations": 18}, "at least 19"),
        ({"features": np.mean}, "features.*shape"),
        ({"features": "pca"}, "features is 'pca'"),
        ({"simulator": "mm1"}, "simulator is a str"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        find(**options)


def test_bounds_are_the_extremes_over_the_set():
    found = find()
    inside = GRID["mu"][found.eligible]
    assert found.bounds("mu") == (inside.min(), inside.max())
    truth = pytest.approx((0, max(inside**2)))
    assert found.bounds(lambda p: p["mu"] ** 2) == truth
    assert found.bounds(GRID["mu"] ** 2) == truth
    for target in ("nu", [1, 2], lambda p: np.nan, lambda p: [1, 2]):
        with pytest.raises(ValueError, match="target"):
            found.bounds(target)
    with pytest.warns(doubts.NarrowBoundsWarning, match="edge of the values tried for mu"):
        find(candidates={"mu": np.linspace(0, 1, 80)}).bounds("mu")


def test_simulated_bounds_match_the_exact_ones_within_their_error():
    found = find()
    bounds = simulate_bounds(found, normal, lambda x: np.mean(x > 1), rng=3, workers=1)
    exact = stats.norm.sf(1 - found.points["mu"])
    errors = np.sqrt(exact * (1 - exact) / 10_000)
    assert np.all(np.abs(bounds.values - exact) < 4 * errors)
    assert (bounds.lower, bounds.upper) == (min(bounds.values), max(bounds.values))
    # Each estimated variance has nine degrees of freedom.
    ratio = np.mean((bounds.standard_errors / errors) ** 2)
    assert abs(ratio - 1) < 4 * np.sqrt(2 / (9 * len(exact)))
    assert f"{bounds.upper:.6g}" in str(bounds)
    assert bounds.plot().axes[0].get_xlabel() == "mu"


@pytest.mark.parametrize("method", ["uniform", "sobol"])
def test_a_box_fills_each_scale_evenly(method):
    ranges = {"a": (-1, 3), "b": (1e-16, 1e-12), "c": (2, 5), "d": (1, 1000)}
    drawn = Box(ranges, log=["b", "d"], integer=["c", "d"]).sample(3000, method=method, rng=1)
    assert stats.kstest(drawn["a"], stats.uniform(-1, 4).cdf).pvalue > 1e-4
    assert stats.kstest(drawn["b"], stats.loguniform(1e-16, 1e-12).cdf).pvalue > 1e-4
    values, counts = np.unique(drawn["c"], return_counts=True)
    assert values.tolist() == [2, 3, 4, 5] and stats.chisquare(counts).pvalue > 1e-4
    small = stats.loguniform(0.5, 1000.5).cdf(10.5)
    assert stats.binomtest(int(np.sum(drawn["d"] <= 10)), 3000, small).pvalue > 1e-4


@pytest.mark.parametrize(
    ("ends", "options", "message"),
    [
        ((1, 1), {}, "low below high"),
        ((0, np.inf), {}, "finite"),
        ((0, 1), {"log": "a"}, "above 0"),
        ((0, 1.5), {"integer": "a"}, "whole numbers"),
        ((0, 1), {"log": "b"}, "log names 'b'"),
    ],
)
def test_a_bad_box_is_named(ends, options, message):
    with pytest.raises(ValueError, match=message):
        Box({"a": ends}, **options)


def test_names_types_and_scales_reach_the_simulator_tables_and_plots():
    def typed(params, size, rng):
        assert type(params["$n^$"]) is int and params["held"] == 0.5
        return normal(params, size, rng)

    ranges = {"mu": (-1, 1), "distance": (0.01, 100), "$n^$": (1, 4)}
    candidates = Box(ranges, log="distance", integer="$n^$").sample(60, rng=1)
    candidates["held"] = 0.5
    found = pickle.loads(pickle.dumps(find(typed, candidates=candidates)))
    frame = found.to_frame()
    np.testing.assert_array_equal(frame["distance (parameter)"], candidates["distance"])
    np.testing.assert_array_equal(frame["distance"], found.distance)
    assert json.loads(found.to_json())["eligible"] == found.eligible.tolist()
    assert len(found.plot().axes) == 6
    figure = found.plot("distance")
    figure.canvas.draw()
    assert [a.get_xlabel() for a in figure.axes] == ["mu", "distance (log scale)", r"\$n^\$"]
    assert len(figure.axes[0].collections[1].get_offsets()) == found.eligible.sum()
    marked = found.plot(names=["mu", "distance"], truth={"mu": 0.2, "distance": 10})
    assert marked.axes[0].lines[0].get_xydata()[0] == pytest.approx([0.2, np.log(10)])
    with pytest.raises(ValueError, match="nu"):
        found.plot(truth={"nu": 0.2})
