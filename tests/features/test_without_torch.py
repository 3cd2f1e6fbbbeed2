"""The features that need no torch, splitting, and saved files."""

import pickle
import sys

import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import PCA
from statsmodels.tsa.stattools import acf

from sbi_meta.eligibility import (
    eligibility_set,
    learned_features,
    load_features,
    principal_components,
    split_observations,
    stylised_features,
    summary_features,
)


def walks(params, size, rng):
    return np.random.default_rng(rng).normal(0, params["sd"], (size, 24)).cumsum(axis=1)


ROWS = walks({"sd": 1}, 200, 1)


def test_summaries_match_scipy_and_statsmodels():
    features = summary_features(series=2)
    x = ROWS[3, 12:]
    expected = [x.mean(), x.std(), stats.skew(x), stats.kurtosis(x), acf(x)[1], acf(x**2)[1]]

    np.testing.assert_allclose(features(ROWS)[3, 6:], expected)
    assert features.names[7] == "sd[1]"
    others = summary_features(statistics=["zero_share", "median", "min", "max"])
    assert others([[0, 0, -2, 5, 7]]).tolist() == [[0.4, 0, -2, 7]]


def test_a_constant_series_has_finite_summaries():
    np.testing.assert_allclose(summary_features()([[0.1] * 7]), [[0.1, 0, 0, 0, 0, 0]])


def test_principal_components_match_scikit_learn():
    features, fresh = principal_components(ROWS, 3), walks({"sd": 2}, 30, 2)
    theirs = PCA(3).fit(stats.zscore(ROWS))
    expected = theirs.transform(stats.zmap(fresh, ROWS))

    np.testing.assert_allclose(np.abs(features(fresh)), np.abs(expected), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(features.explained, theirs.explained_variance_ratio_)


def test_constant_and_repeated_outputs_add_no_components():
    rows = np.c_[ROWS[:, :2], ROWS[:, :2] * 3, np.full(200, 0.1)]

    assert principal_components(rows).count == 2
    with pytest.raises(ValueError, match="count is 3, but training varies in only 2"):
        principal_components(rows, 3)


@pytest.mark.parametrize("features", [summary_features(), principal_components(ROWS)], ids=repr)
def test_a_row_has_the_same_features_in_any_batch(features):
    whole = pickle.loads(pickle.dumps(features))(np.asfortranarray(ROWS))
    np.testing.assert_array_equal(np.vstack([features(row[None]) for row in ROWS]), whole)


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.parametrize("features", [summary_features(), principal_components(ROWS)], ids=repr)
def test_the_truth_is_kept_at_the_level_and_a_wrong_scale_is_not(features):
    rng, repeats = np.random.default_rng(3), 60
    options = {"size": 100, "level": 0.9, "features": features, "rng": rng, "workers": 1}
    kept = [
        eligibility_set(walks, walks({"sd": 1}, 100, rng), {"sd": [1, 5]}, **options).eligible
        for _ in range(repeats)
    ]
    truth, wrong = np.sum(kept, axis=0)

    assert repeats - truth <= stats.binom.isf(1e-4, repeats, 0.1)
    assert wrong == 0


def test_a_split_puts_each_row_in_one_part():
    training, tested = split_observations(ROWS, train=0.3, rng=1)

    assert (len(training), len(tested)) == (60, 140)
    np.testing.assert_array_equal(np.unique([*training, *tested], axis=0), np.unique(ROWS, axis=0))
    assert not np.array_equal(training, split_observations(ROWS, train=0.3, rng=2)[0])


def test_training_rows_are_recognised_and_cannot_be_tested():
    training, tested = split_observations(ROWS, rng=1)
    features = principal_components(training)

    assert not features.trained_on(tested)
    assert features.trained_on([*tested, training[7]])
    with pytest.raises(ValueError, match="trained on some of the observed rows"):
        eligibility_set(walks, ROWS, {"sd": [1, 2]}, features=features, workers=1)


@pytest.mark.parametrize("outputs", [2, 6, 9, 20])
def test_discrete_rows_that_repeat_by_chance_are_not_taken_for_training_rows(outputs):
    for seed in range(20):
        rows = np.random.default_rng(seed).poisson(1, (400, outputs))
        features = principal_components(rows[:200])
        assert not features.trained_on(rows[200:])
        assert features.trained_on(rows[:200][::-1])
        assert features.trained_on(rows) or outputs == 2  # Two counts take too few values to tell.


def test_saved_features_load_exactly(tmp_path):
    features = principal_components(ROWS[:100], 4)
    features.save(tmp_path / "pca.npz")
    loaded = load_features(tmp_path / "pca.npz")

    np.testing.assert_array_equal(loaded(ROWS), features(ROWS))
    assert loaded.trained_on(ROWS) and loaded.fingerprint == features.fingerprint


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "format version 2"),
        ({"format": "other"}, "holds something else"),
        ({"kind": "forest"}, "kind is 'forest'"),
        ({"kind": "gan_hidden"}, "lacks kernel_0"),
        ({"directions": np.ones((2, 5))}, "damaged"),
        ({"scale": np.zeros(24)}, "scales"),
        ({"centre": np.full(24, np.nan)}, "not finite"),
        ({"centre": np.array([{}], dtype=object)}, "allow_pickle=False"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, change, message):
    principal_components(ROWS).save(path := tmp_path / "pca.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | change)

    with pytest.raises(ValueError, match=message):
        load_features(path)


def test_a_cut_or_pickled_file_is_refused(tmp_path):
    (features := principal_components(ROWS)).save(path := tmp_path / "pca.npz")
    for content in (path.read_bytes()[:900], pickle.dumps(features), b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved feature extractor"):
            load_features(path)


def test_without_torch_the_install_command_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"pip install .*\[neural\]"):
        learned_features(ROWS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: split_observations(ROWS[:15]), "15 rows, too few to split"),
        (lambda: split_observations(ROWS, train=100), "train is 100"),
        (lambda: principal_components(ROWS[:4]), "training has 4 rows"),
        (lambda: principal_components(np.ones((20, 3))), "all the same"),
        (lambda: principal_components(ROWS)(ROWS[:, :5]), "trained on 24"),
        (lambda: principal_components(ROWS)(ROWS[0]), r"shape \(24,\)"),
        (lambda: principal_components(ROWS * np.nan), "training is nan"),
        (lambda: summary_features(series=5)(ROWS), "do not make 5 series"),
        (lambda: summary_features(statistics=["men"]), "did you mean 'mean'"),
        (lambda: learned_features(ROWS, "gan"), "Use one of"),
        (lambda: learned_features(ROWS, learning_rate=-1), "learning_rate is -1"),
        (lambda: learned_features(ROWS, epochs=0), "epochs is 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_four_stylised_facts_are_scipys():
    rows = np.random.default_rng(1).standard_t(4, (5, 60))
    for (r, volumes), found in zip(rows.reshape(5, 2, 30), stylised_features()(rows), strict=True):
        pairs = (r[:-1], r[1:]), (r[:-1] ** 2, r[1:] ** 2), (volumes, np.abs(r))
        first, *others = (stats.pearsonr(*pair).statistic for pair in pairs)
        np.testing.assert_allclose(found, [first, stats.kurtosis(r), *others])
    with pytest.raises(ValueError, match="as many volumes"):
        stylised_features()(rows[:, 1:])
