"""Programs and files of the first release, 3df1b29, go on working."""

import contextlib
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from release import surface

import sbi_meta as sbi
from sbi_meta.eligibility import load_features
from sbi_meta.running.checkpoint import Checkpoint

STORED = Path(__file__).parent / "stored"
THEN = json.loads((STORED / "surface.json").read_text())


def test_every_name_and_argument_is_still_there():
    now = surface.names()
    assert set(THEN["names"]) <= set(now)
    for name, old in THEN["names"].items():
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


def test_every_flag_and_json_key_is_still_there():
    for part, now in (("flags", surface.flags()), ("keys", surface.json_keys())):
        for name, old in THEN[part].items():
            assert set(old) <= set(now[name]), name


def test_the_metamodel_repeats_the_release_s_interval():
    fit = sbi.infer(surface.normal, {"a": 1.0}, method="metamodel", case="iid", rng=1, workers=1)
    np.testing.assert_allclose(fit.interval(), np.load(STORED / "interval.npy"), 1e-6)


@pytest.mark.parametrize("name", ["volatility", "large", "measles", "wrapped", "search"])
@pytest.mark.parametrize("share", [1, 0.6])
def test_checkpoints_of_compiled_models_resume(tmp_path, name, share):
    whole = (STORED / f"{name}.checkpoint").read_bytes()
    path = tmp_path / f"{name}.checkpoint"
    path.write_bytes(whole[: int(share * len(whole))])
    with contextlib.closing(Checkpoint(path)) as cut:
        kept = sorted(cut.stored)  # The others are drawn afresh, by today's samplers.
    with warnings.catch_warnings(action="ignore"):
        resumed = surface.runs(tmp_path)[name]()
    then = sbi.read(STORED / f"{name}.npz")
    assert len(kept) >= (1 if share < 1 else len(then.weights))
    np.testing.assert_allclose(resumed.ll[:, kept], then.ll[:, kept], 1e-9)
    np.testing.assert_allclose(resumed.params[kept], then.params[kept], atol=1e-9)
    assert resumed.ll.shape == then.ll.shape and (share < 1 or path.read_bytes() == whole)


@pytest.mark.filterwarnings("ignore")
def test_checkpoints_of_a_queue_resume(tmp_path):
    for name in ("queue", "bounds"):
        shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    np.testing.assert_allclose(surface.queue_bounds(tmp_path), np.load(STORED / "queue.npy"))


@pytest.mark.parametrize("name", ["volatility", "large"])
def test_a_checkpoint_of_other_data_is_still_refused(tmp_path, monkeypatch, name):
    shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    returns = surface.pm.oil_returns()
    monkeypatch.setattr(surface.pm, "oil_returns", lambda: returns[1:])
    with pytest.raises(ValueError, match="another model, data set or setting"):
        surface.runs(tmp_path)[name]()


@pytest.mark.parametrize("ending", ["csv", "rds"])
def test_simulations_open_whole(ending):
    then, now = sbi.read(STORED / "search.npz"), sbi.read(STORED / f"search.{ending}")
    assert now.transforms == then.transforms == {"mu": "none", "tau": "log"}
    for field in ("ll", "params", "weights"):
        np.testing.assert_array_equal(getattr(now, field), getattr(then, field))


def test_a_feature_extractor_opens():
    features = load_features(STORED / "features.npz")
    np.testing.assert_allclose(features(surface.OUTPUTS), np.load(STORED / "features.npy"))
