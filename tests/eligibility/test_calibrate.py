"""``sbi-meta calibrate``, against the same calls in Python."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest

import pomp_models as pm
from sbi_meta.cli import main
from sbi_meta.eligibility import Box, eligibility_set, principal_components

QUEUE = pm.gg1("weibull", customers=12, output="sojourn")
SOJOURNS = "gg1-weibull each.csv --option customers=12 output=sojourn --vary mu=0.3:3 --points 30"
USER_FILE = """
def g(params, size, rng):
    return rng.normal(params["mu"] + params["n"], 1 if params["mu"] < 4 else float("inf"), size)

def doubled(rows):
    return 2 * rows
"""


@pytest.fixture
def calibrate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    np.savetxt("means.csv", pm.mm1()({}, 100, 1), header="sojourn", comments="")
    np.savetxt("each.csv", QUEUE({}, 120, 1), delimiter=",")
    Path("mine.py").write_text(USER_FILE)

    def run(line, status=0):
        code = main(["calibrate", *line.split(), "--workers", "1", "--json"])
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else json.loads(out)

    return run


def test_it_gives_the_numbers_of_the_python_call(calibrate):
    line = "mm1 means.csv --vary mu=0.2:2 --transform mu=log --set lambda=0.4 --points 50"
    printed = calibrate(f"{line} --level 0.9 --size 70 --seed 3 --plot set.png")
    candidates = Box({"mu": (0.2, 2)}, log="mu").sample(50, rng=3) | {"lambda": 0.4}
    options = {"level": 0.9, "size": 70, "rng": 3, "workers": 1}
    expected = eligibility_set(pm.mm1(), pm.mm1()({}, 100, 1), candidates, **options)
    assert printed == json.loads(expected.to_json())
    assert Path("set.png").stat().st_size


def test_an_unseeded_run_resumes_from_its_checkpoint(calibrate):
    line = "mm1 means.csv --vary mu=0.2:2 --points 20 --checkpoint run"
    assert calibrate(line) == calibrate(line)


def test_each_kind_of_features(calibrate):
    principal_components(QUEUE({}, 100, 2), 3).save("saved.npz")
    sizes = {
        "summary": (120, 6),
        "pca": (60, 10),
        "saved.npz": (120, 3),
        "mine.py:doubled": (120, 12),
    }
    for kind, expected in sizes.items():
        settings = calibrate(f"{SOJOURNS} --features {kind}")["settings"]
        assert (settings["observations"], settings["features"]) == expected


def test_a_search_of_a_users_simulator(calibrate):
    line = (
        "mine.py:g means.csv --vary mu=0:1 n=0:3 --integer n --search turbo --points 14 --batch 2"
    )
    found = calibrate(line)
    assert found["settings"]["search"] == "turbo"
    assert [type(n) for n in found["candidates"]["n"]] == [int] * 14


def test_an_error_saves_the_finished_candidates(calibrate):
    message = calibrate("mine.py:g means.csv --vary mu=0:4.1 --set n=0", status=2)
    (saved,) = Path().glob("sbi-meta-partial-*.json")
    assert "Only finite numbers" in message and saved.name in message
    assert max(json.loads(saved.read_text())["candidates"]["mu"]) < 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mm2 means.csv --vary mu=0:1", "did you mean 'mm1'"),
        ("mm1 means.csv --vary lamda=0:1", "did you mean 'lambda'"),
        ("mm1 means.csv --vary mu", "NAME=LOW:HIGH"),
        ("mm1 means.csv --vary mu=0:1 --set mu=1", "both name mu"),
        ("mm1 means.csv --vary mu=0:1 --option customer=5", "did you mean 'customers'"),
        ("mm1 means.csv --vary mu=0:1 --features gan", "no such file"),
        ("mm1 means.csv --vary mu=0:1 --level 0.9 0.95", "one level"),
        ("mm1 means.csv --vary mu=0:1 --batch 2", "only with --search"),
        ("mm1 each.csv --vary mu=0:1", "observed data have 12"),
        ("mm1 absent.csv --vary mu=0:1", "absent.csv"),
    ],
)
def test_bad_input_exits_2_with_a_message(calibrate, line, message):
    assert message in calibrate(line, status=2)
