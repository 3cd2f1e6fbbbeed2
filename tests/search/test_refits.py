"""Fits that start from an earlier one, and quantities that are added later."""

import numpy as np
import pytest

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.cli import main

pytestmark = pytest.mark.filterwarnings("error")
X = np.column_stack([np.ones(401), np.resize(np.linspace(0, 2, 63), 401)])
Y = X @ [1.0, 0.8] + np.random.default_rng(2).normal(size=401)
START, TOTAL = {"a": 3.0, "b": 3.0}, {"total": lambda p: p["a"] + p["b"]}
WEIGHTS = {"a": [1, 0], "b": [0, 1], "total": [1, 1]}


def line(y):
    def f(params, rng):
        return -0.5 * (y - X[: len(y)] @ [params["a"], params["b"]]) ** 2 + rng.normal(
            0, 0.05, len(y)
        )

    return f


def fitted(y, start, **options):
    return sbi.infer(line(y), start, **{"method": "profile", "rng": len(y), "workers": 1} | options)


def assert_exact(fit, y):
    """Each end is within four of its errors of the exact one, or 1% of the width."""
    covariance = np.linalg.inv(X[: len(y)].T @ X[: len(y)])
    for k, name in enumerate(fit.parameter):
        c = np.array(WEIGHTS[name])
        exact = c @ covariance @ X[: len(y)].T @ y + np.sqrt(c @ covariance @ c) * np.array(
            [-1.96, 1.96]
        )
        errors = np.array([fit.simulation_error[end][k] for end in ("lb", "ub")])
        assert (np.abs(fit.interval(name) - exact) < 4 * errors + 0.01 * np.ptp(exact)).all()


@pytest.fixture(scope="module")
def first():
    return fitted(Y[:60], START, derived=TOTAL, transform={"b": "log"})


def test_each_further_observation_costs_under_half_and_a_file_changes_nothing(first, tmp_path):
    fit = first
    for n in 61, 62, 63:
        fit.save(tmp_path / "fit.npz")
        fit, from_file = (
            fitted(Y[:n], x, derived=TOTAL) for x in (fit, sbi.read_fit(tmp_path / "fit.npz"))
        )
        assert_exact(fit, Y[:n])
        assert fit.budget < first.budget / 2 and fit.to_json() == from_file.to_json()
    assert fit.transforms["b"] == "log"


def test_a_surprising_observation_moves_the_intervals_as_it_should(first):
    y = np.r_[Y[:60], Y[60] + 9]
    assert_exact(fitted(y, first, derived=TOTAL), y)


def test_revised_data_or_another_function_keep_no_profile_of_the_old(first):
    y = np.r_[Y[:59], Y[59] + 4, Y[60]]
    assert_exact(fitted(y, first), y)
    other = fitted(Y[:61], first, derived={"total": lambda p: p["b"]})
    np.testing.assert_allclose(other.interval("total"), other.interval("b"), atol=0.03)


@pytest.mark.slow
def test_a_window_starts_where_the_earlier_one_ended():
    options = {"method": "auto", "case": "iid"}
    before, cold = (fitted(Y[:n], START, **options) for n in (400, 401))
    again = fitted(Y, before, **options)
    assert "metamodel" in again.methods.values()
    # No simulation of a window is kept, so only the way there is spared.
    assert again.budget < before.budget and again.rounds[0]["phase"] == "sizing"
    for end in "lb", "ub":
        errors = np.hypot(again.simulation_error[end], cold.simulation_error[end])
        assert (np.abs(getattr(again, end) - getattr(cold, end)) < 4 * errors).all()


@pytest.mark.parametrize("method", ["profile", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_quantity_can_be_added_to_a_finished_or_saved_fit(method, tmp_path):
    options = {"method": method, "case": "iid"}
    fit, whole = fitted(Y, START, **options), fitted(Y, START, derived=TOTAL, **options)
    fit.save(tmp_path / "fit.npz")
    for more in (
        fit.extend(derived=TOTAL),
        sbi.read_fit(tmp_path / "fit.npz", line(Y)).extend(derived=TOTAL, workers=1),
    ):
        assert more.parameter == ("a", "b", "total") and more.budget < 1.6 * fit.budget
        for end in "lb", "ub":
            errors = np.hypot(more.simulation_error[end], whole.simulation_error[end])
            assert (np.abs(getattr(more, end) - getattr(whole, end)) < 4 * errors + 0.005).all()
    assert "total" not in fit.estimate
    with pytest.raises(ValueError, match="under a new name"):
        more.extend(derived={"total": lambda p: p["a"]})


@pytest.mark.slow
def test_a_filter_is_refitted_and_reported_from_the_command_line(tmp_path, capsys):
    y, budgets = pm.oil_returns()[:101], []
    for n in 100, 101:
        np.savetxt(data := tmp_path / f"{n}.csv", y[:n], header="r", comments="")
        command = [
            "infer",
            "volatility",
            str(data),
            "--vary",
            "mu",
            "--seed",
            "1",
            "--workers",
            "1",
        ]
        command += ["--start-from", str(tmp_path / "100.npz")] * (n == 101)
        assert main([*command, "--report", "latex", "--save-fit", str(tmp_path / f"{n}.npz")]) == 0
        assert "filters of" in (printed := capsys.readouterr().out) and "tabular" in printed
        budgets.append(sbi.read_fit(tmp_path / f"{n}.npz").budget)
    assert budgets[1] < budgets[0] / 2
