import json

import numpy as np
import pytest

import sbi_meta as sbi
from sbi_meta.cli import main

SIMULATOR = """
import numpy as np
y = 4 + np.sqrt(2) * np.sin(np.arange(200) * np.pi / 10)  # Mean 4 and variance 1.
def f(params, rng):
    return -0.5 * (y - params["a"] ** 2) ** 2 + 2 * np.tanh(params["a"]) / 10 + rng.normal(0, 0.01,
    200)
def shifted(params, rng):
    return -0.5 * (y - params["a"] - params["b"]) ** 2 + rng.normal(0, 0.01, 200)

import sbi_meta as sbi
class Filter:
    space = "continuous"  # The name is free for a meaning of its own.
    is_adjustable, is_unbiased, doubts = True, True, (sbi.doubts.MisfitWarning("Take care."),)
    def __init__(self, precision):
        self.precision = precision
    def with_precision(self, precision):
        return Filter(precision)
    def __call__(self, params, rng):
        variance = 2 / self.precision
        return shifted(params, rng) + rng.normal(-variance / 2, variance**0.5, 200)
ready = Filter(50)

def reversed_scale(params, rng):
    return shifted(params, rng)
reversed_scale.transforms = {"a": (np.negative, np.negative)}
"""
COMMAND = ["infer", "model.py:f", "--seed", "1", "--workers", "1", "--case", "iid"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(SIMULATOR)


def test_a_global_search_with_a_derived_quantity_and_a_saved_fit(capsys):
    options = "--vary a=-5:5 --global --derived mean=a^2 --intervals mean --method profile"
    assert (
        main([*COMMAND, *options.split(), "--save-fit", "fit.npz", "--diagnostics", "--json"]) == 0
    )
    output = capsys.readouterr()
    found = json.loads(output.out)
    table, half = found["natural_interval"], 1.96 / np.sqrt(200)
    np.testing.assert_allclose(table["lb"] + table["ub"], [4 - half, 4 + half], atol=0.32 * half)
    assert [np.sign(peak["params"]["a"]) for peak in found["peaks"]] == [1, -1]
    assert "screen" in output.err and sbi.read_fit("fit.npz").interval() == (
        *table["lb"],
        *table["ub"],
    )


@pytest.mark.parametrize("name", ["shifted", "reversed_scale"])
@pytest.mark.parametrize("options", ["--method auto", "--global", "--derived c=a+b"])
def test_a_plain_function_is_searched_from_a_range_beside_a_set_value(capsys, name, options):
    line = f"--vary a=2:4 --set b=1 --json {options}"
    assert main(["infer", f"model.py:{name}", *COMMAND[2:], *line.split()]) == 0
    assert json.loads(capsys.readouterr().out)["estimate"]["a"] == pytest.approx(3, abs=0.03)


def test_set_values_leave_a_simulator_its_doubts_and_its_particles(capsys):
    line = "--vary a --set a=2.5 b=1 --method profile --budget 400 --json"
    assert main(["infer", "model.py:ready", *COMMAND[2:], *line.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["doubts"][0]["message"] == "Take care."
    assert max(row["particles"] for row in found["rounds"]) > 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary a --set a=1 --global", "needs a range"),
        ("--vary a=1:3 --diagnostics", "describes a search"),
        ("--vary a --set a=1 --derived x=b/2", "names 'b'"),
        ("--vary a --set a=1 --derived x=open('model.py')", "Use parameters, numbers"),
        ("--vary a --set a=1 --derived x=a.real", "Use parameters, numbers"),
        ("--vary a --set a=1 --method quadratic", "does not go with a search"),
        ("--vary a --set a=1 --save-fit fit.csv", "End it in .npz"),
        ("--vary a --set a=1 --save-fit fit.npz -o fit.npz", "also uses"),
        ("--vary a --set a=1 --save-fit fit.npz --checkpoint fit.npz", "also uses"),
    ],
)
def test_bad_options_are_named(capsys, options, message):
    assert main([*COMMAND, *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_time_limit_prints_the_fit_so_far(capsys):
    assert main([*COMMAND, "--vary", "a", "--set", "a=1", "--time-limit", "1e-9"]) == 0
    assert "The time limit stopped the search" in capsys.readouterr().out
    assert main([*COMMAND, "--vary", "a", "--set", "a=1", "--time-limit", "0"]) == 2
