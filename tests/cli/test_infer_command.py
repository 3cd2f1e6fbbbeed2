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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary a --set a=1 --global", "needs a range"),
        ("--vary a --set a=1 --derived x=b/2", "names 'b'"),
        ("--vary a --set a=1 --derived x=open('model.py')", "Use parameters, numbers"),
        ("--vary a --set a=1 --derived x=a.real", "Use parameters, numbers"),
        ("--vary a --set a=1 --method quadratic", "does not go with a search"),
        ("--vary a --set a=1 --save-fit fit.csv", "End it in .npz"),
    ],
)
def test_bad_options_are_named(capsys, options, message):
    assert main([*COMMAND, *options.split()]) == 2
    assert message in capsys.readouterr().err
