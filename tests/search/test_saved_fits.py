"""Fits as results: their scales, their fields, and their files."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from examples import assert_ends, with_noise
from scipy import stats

import sbi_meta as sbi
from sbi_meta import doubts

N = 200
Z = stats.zscore(np.random.default_rng(0).normal(size=N))
T = np.linspace(0, 1, N)
F = with_noise(lambda a, b: -0.5 * (0.9 + 0.1 * T + Z - a - b * (T - 0.5)) ** 2, 0.3)
DERIVED = {"sum": lambda p: p["a"] + p["b"], "twice": lambda p: 2 * p["a"]}


def infer(start=None, **options):
    usual = {"transform": {"a": "log", "b": "logit"}, "case": "iid", "rng": 1, "workers": 1}
    return sbi.infer(F, start or {"a": 1, "b": 0.5}, **usual | options)


@pytest.fixture(scope="module")
def fit():
    return infer(transform={"a": "log"})


def test_a_fit_s_own_estimate_is_not_rejected(fit):
    assert sbi.ht(fit.simll, fit.estimate, method="robust").pvalue > 0.99
    assert sbi.ht(fit.simll, fit["estimate"]).pvalue > 0.5
    assert sbi.ht(fit.simll, dict(fit.estimate), scale="natural").pvalue > 0.5
    assert fit.test(fit.estimate).pvalue > 0.99
    with pytest.warns(doubts.ScaleWarning, match="add scale='natural'"):
        assert sbi.ht(fit.simll, {"a": fit.estimate["a"]}).pvalue < 1e-6


def test_natural_fields_are_the_summary_s_and_released_ones_keep_their_scale(fit):
    assert (fit.natural_lb[0], fit.natural_ub[0]) == fit.interval("a")
    assert fit.lb[0] == pytest.approx(np.log(fit.natural_lb[0]))
    np.testing.assert_allclose(fit.test({"a": fit.interval("a")}).pvalue, 0.05, 1e-3)
    assert set(fit.keys()) <= set(dir(fit))


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.parametrize(
    "options",
    [
        {"derived": DERIVED},
        {"derived": DERIVED, "method": "metamodel", "transform": {}, "level": [0.9, 0.95]},
        {"method": "profile", "start": {"a": (0.1, 3), "b": (0, 1)}, "intervals": "b"},
    ],
)
def test_a_saved_fit_opens_whole_and_can_be_extended(tmp_path, options):
    first, path = infer(**options), tmp_path / "fit.npz"
    first.save(path)
    second = sbi.read_fit(path)
    assert second.to_json() == first.to_json() == pickle.loads(pickle.dumps(second)).to_json()
    assert str(second) == str(first) and second.plot().axes and second.profile("b").plot().axes
    np.testing.assert_array_equal(sbi.read(path).ll, first.simll.ll)
    second.save(path)
    with pytest.raises(ValueError, match="has no simulator"):
        second.extend(100)
    with pytest.raises(ValueError, match="does not repeat"):
        second.extend(100, simulator=lambda params, rng: 2 * F(params, rng))
    if derived := options.get("derived"):
        with pytest.raises(ValueError, match="no function for sum"):
            second.extend(100, simulator=F)
    more = sbi.read_fit(path, F, derived=derived).extend(300, workers=1)
    assert more.to_json() == first.extend(300).to_json() and more.budget > first.budget


def test_a_user_s_transform_is_kept_without_its_code(tmp_path):
    first = infer(transform={"a": (np.log2, np.exp2)}, method="profile", intervals="a")
    first.save(tmp_path / "fit.npz")
    np.testing.assert_allclose(
        sbi.read_fit(tmp_path / "fit.npz").interval(), first.interval(), 1e-6
    )
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as members:
        assert all(members[key].dtype != object for key in members)


def test_other_newer_and_damaged_files_are_refused(tmp_path, fit):
    path = tmp_path / "fit.npz"
    fit.simll.save(path)
    with pytest.raises(ValueError, match="For simulations, use read"):
        sbi.read_fit(path)
    fit.save(path)
    with np.load(path) as stored:
        members = dict(stored)
    for change, message in (
        ({"sbi_meta_fit": 3}, "Upgrade"),
        ({"state": members["state"][:-9]}, "damaged"),
        ({"numbers": members["numbers"][:9]}, "damaged"),
    ):
        np.savez(path, **members | change)
        with pytest.raises(ValueError, match=message):
            sbi.read_fit(path)
    with pytest.raises(ValueError, match=r"End it in \.npz"):
        fit.save(tmp_path / "fit.csv")


def short(params, rng):
    return -0.5 * (stats.zscore(Z[:20]) + 0.3 - params["a"]) ** 2 + rng.normal(0, 0.02, 20)


def test_a_stored_version_1_fit_opens_and_goes_on():
    """It has a window, profiles and a derived quantity. The exact interval ends at 0.738."""
    path, derived = Path(__file__).parent / "stored" / "version-1.npz", {"twice": DERIVED["twice"]}
    first = sbi.read_fit(path, short, derived=derived)
    assert first.methods == {"a": "profile", "twice": "profile"}
    assert first.simll.ll.shape == (20, first.budget) and first.simll.weights.any()
    for found in (first, first.extend(100, workers=1)):
        assert_ends(found, "a", (0, 0.3 + 1.96 / np.sqrt(20)))
        assert_ends(found, "twice", (0, 0.6 + 3.92 / np.sqrt(20)))


def pair(params, rng):
    return short(params, rng) - 0.5 * (params["b"] - params["a"]) ** 2


@pytest.mark.filterwarnings("ignore:The checkpoint")
def test_a_stored_version_2_fit_and_its_checkpoint_go_on(tmp_path):
    """Its points were simulated before Newton's last step, and not after it."""
    stored = Path(__file__).parent / "stored"
    path = shutil.copy(stored / "version-2.checkpoint", tmp_path)
    first = sbi.read_fit(stored / "version-2.npz", pair)
    again = sbi.infer(pair, {"a": 1, "b": 1}, method="profile", rng=1, workers=1, checkpoint=path)
    for found in (first, first.extend(200, workers=1), again):
        assert_ends(found, "a", 0.3 + np.array([-1.96, 1.96]) / np.sqrt(20))
