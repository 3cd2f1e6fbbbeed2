"""Programs and files of both releases, 3df1b29 and 2fd03c9, go on working."""

import contextlib
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from release import second, surface

import sbi_meta as sbi
from sbi_meta.eligibility import load_features
from sbi_meta.running.checkpoint import Checkpoint

FIRST = Path(__file__).parent / "stored"


@pytest.fixture(params=[FIRST, second.STORED], ids=["3df1b29", "2fd03c9"])
def stored(request):
    return request.param


@pytest.fixture
def then(stored):
    return json.loads((stored / "surface.json").read_text())


def test_every_name_and_argument_is_still_there(then):
    now = surface.names()
    assert set(then["names"]) <= set(now)
    for name, old in then["names"].items():
        if old is None or name.endswith(".StylisedFacts"):  # Results are returned, not built.
            continue
        new = {argument: (kind, is_required) for argument, kind, is_required in now[name]}
        positional = [argument for argument, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(new)[: len(positional)] == positional, name
        assert {argument for argument, kind, _ in old if "VAR" not in kind} <= set(new), name
        required = {argument for argument, _, is_required in old if is_required}
        assert {x for x, (kind, must) in new.items() if must and "VAR" not in kind} <= required, (
            name
        )


def test_every_flag_and_json_key_is_still_there(then):
    for part, now in (("flags", surface.flags()), ("keys", surface.json_keys())):
        for name, old in then[part].items():
            assert set(old) <= set(now[name]), name


def test_the_metamodel_repeats_the_release_s_interval():
    fit = sbi.infer(surface.normal, {"a": 1.0}, method="metamodel", case="iid", rng=1, workers=1)
    np.testing.assert_allclose(fit.interval(), np.load(FIRST / "interval.npy"), 1e-6)


@pytest.mark.parametrize("name", ["volatility", "large", "measles", "wrapped", "search"])
@pytest.mark.parametrize("share", [1, 0.6])
def test_checkpoints_of_compiled_models_resume(stored, tmp_path, name, share):
    whole = (stored / f"{name}.checkpoint").read_bytes()
    path = tmp_path / f"{name}.checkpoint"
    path.write_bytes(whole[: int(share * len(whole))])
    with contextlib.closing(Checkpoint(path)) as cut:
        kept = sorted(cut.stored)  # The others are drawn afresh, by today's samplers.
    with warnings.catch_warnings(action="ignore"):
        resumed = surface.runs(tmp_path)[name]()
    then = sbi.read(stored / f"{name}.npz")
    assert len(kept) >= (1 if share < 1 else len(then.weights))
    np.testing.assert_allclose(resumed.ll[:, kept], then.ll[:, kept], 1e-9)
    np.testing.assert_allclose(resumed.params[kept], then.params[kept], atol=1e-9)
    assert resumed.ll.shape == then.ll.shape and (share < 1 or path.read_bytes() == whole)


@pytest.mark.filterwarnings("ignore")
def test_checkpoints_of_a_queue_resume(stored, tmp_path):
    for name in ("queue", "bounds"):
        shutil.copy(stored / f"{name}.checkpoint", tmp_path)
    np.testing.assert_allclose(surface.queue_bounds(tmp_path), np.load(stored / "queue.npy"))


@pytest.mark.parametrize("name", ["volatility", "large"])
def test_a_checkpoint_of_other_data_is_still_refused(stored, tmp_path, monkeypatch, name):
    shutil.copy(stored / f"{name}.checkpoint", tmp_path)
    returns = surface.pm.oil_returns()
    monkeypatch.setattr(surface.pm, "oil_returns", lambda: returns[1:])
    with pytest.raises(ValueError, match="another model, data set or setting"):
        surface.runs(tmp_path)[name]()


@pytest.mark.parametrize("ending", ["csv", "rds"])
def test_simulations_open_whole(stored, ending):
    then, now = sbi.read(stored / "search.npz"), sbi.read(stored / f"search.{ending}")
    assert now.transforms == then.transforms == {"mu": "none", "tau": "log"}
    for field in ("ll", "params", "weights"):
        np.testing.assert_array_equal(getattr(now, field), getattr(then, field))


def test_a_feature_extractor_opens(stored):
    features = load_features(stored / "features.npz")
    np.testing.assert_allclose(features(surface.OUTPUTS), np.load(stored / "features.npy"))


def ends(fit):
    return np.array([fit.interval(name) for name in fit.parameter])


def assert_same_intervals(found, then):
    """Each search's ends are good to about 0.04 widths, so a difference is good to 0.06."""
    assert (np.abs(ends(found) - ends(then)) < 4 * 0.06 * np.ptp(ends(then), axis=1)[:, None]).all()


def assert_holds(now, then, path=""):
    """Every value that the release reported is still there."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{path}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for k, value in enumerate(then):
            assert_holds(now[k], value, f"{path}/{k}")
    else:
        assert now == (pytest.approx(then, rel=1e-6) if isinstance(then, float) else then), path


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.parametrize("name", ["window", "profiled", "filtered", "ranges", "panel"])
def test_a_saved_fit_keeps_its_results_and_can_be_extended(tmp_path, name):
    simulator, _, options = second.calls()[name]
    path = second.STORED / f"{name}.fit.npz"
    then = sbi.read_fit(path)
    reported = json.loads((second.STORED / f"{name}.json").read_text())
    assert_holds(json.loads(then.to_json()), reported)
    then.save(tmp_path / "again.npz")
    assert sbi.read_fit(tmp_path / "again.npz").to_json() == then.to_json()
    more = sbi.read_fit(path, simulator, derived=options.get("derived")).extend(600, workers=1)
    assert more.budget > then.budget
    np.testing.assert_array_equal(more.simll.ll[:, : then.simll.ll.shape[1]], then.simll.ll)
    assert_same_intervals(more, then)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["window", "profiled", "ranges", "panel"])
def test_the_checkpoint_of_a_fit_resumes_and_loses_nothing(tmp_path, name):
    kept = {x.name: x.read_bytes() for x in second.STORED.glob(f"{name}.checkpoint*")}
    for file, content in kept.items():
        (tmp_path / file).write_bytes(content)
    resumed = second.fit(name, tmp_path)
    assert_same_intervals(resumed, sbi.read_fit(second.STORED / f"{name}.fit.npz"))
    assert all((tmp_path / file).read_bytes().startswith(x) for file, x in kept.items())


def test_the_checkpoint_of_a_filters_window_gives_its_result_without_simulating(tmp_path):
    stored = Path(shutil.copy(second.STORED / "filtered.checkpoint", tmp_path))
    resumed = second.fit("filtered", tmp_path)
    then = sbi.read_fit(second.STORED / "filtered.fit.npz")
    assert resumed.interval() == pytest.approx(then.interval())
    assert stored.read_bytes() == (second.STORED / stored.name).read_bytes()
