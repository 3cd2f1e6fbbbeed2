"""A search that is cut short gives its best fit so far, and can be finished."""

import warnings

import numpy as np
import pytest
from examples import assert_ends, with_noise
from scipy import stats

import sbi_meta as sbi
from sbi_meta import doubts

N = 200
Z, Y = stats.zscore(np.random.default_rng(0).normal(size=(2, N)), axis=1)
EXACT = stats.norm.interval(0.95, 0, N**-0.5)
pytestmark = pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")


class Counted:
    """Each simulation takes one second of a clock of its own, and one may be interrupted."""

    def __init__(self, stop_at=None):
        self.calls, self.stop_at = 0, stop_at
        self.f = with_noise(lambda a, b: -((Z - a) ** 2 + (Y - b) ** 2) / 2, 0.5)

    def __call__(self, params, rng):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return self.f(params, rng)


def infer(f, start=None, **options):
    return sbi.infer(f, start or {"a": 1, "b": 1}, case="iid", rng=1, workers=1, **options)


@pytest.mark.usefixtures("either_noise")
@pytest.mark.parametrize("method", ["auto", "profile"])
@pytest.mark.parametrize("start", [None, {"a": (-3, 3), "b": 1}])
@pytest.mark.parametrize("seconds", [1e-6, 40, 130])
@pytest.mark.slow
def test_a_time_limit_gives_a_fit_that_says_so_and_can_be_finished(
    monkeypatch, tmp_path, method, start, seconds
):
    f = Counted()
    for module in ("running.runner", "search.outcome"):
        monkeypatch.setattr(
            f"sbi_meta.{module}.time", type("Clock", (), {"monotonic": lambda: f.calls})
        )
    monkeypatch.setattr("sbi_meta.running.backends.Serial.chunk_seconds", 0)
    fit = infer(f, start, method=method, time_limit=seconds)
    assert (
        fit.budget == f.calls == fit.simll.ll.shape[1] <= max(seconds + 1, 20 if not start else 600)
    )
    assert any("time limit" in str(doubt) for doubt in fit.doubts) and fit.to_json()
    lower, upper = fit.interval("a")
    errors = np.nan_to_num([fit.simulation_error[end][0] for end in ("lb", "ub")])
    assert lower - 4 * errors[0] < EXACT[0] / 2 and upper + 4 * errors[1] > EXACT[1] / 2
    fit.save(tmp_path / "fit.npz")
    finished = sbi.read_fit(tmp_path / "fit.npz", f).extend(workers=1)
    assert_ends(finished, "a", EXACT)
    assert not finished.doubts


@pytest.mark.parametrize(("method", "stop_at"), [("auto", 700), ("profile", 20), ("profile", 140)])
def test_ctrl_c_leaves_the_best_fit_on_the_exception(method, stop_at):
    with pytest.raises(KeyboardInterrupt) as stopped:
        infer(Counted(stop_at), method=method)
    fit = stopped.value.fit
    assert fit.budget == stop_at - 1 and "interrupted" in str(fit)
    assert_ends(fit.extend(), "a", EXACT)


@pytest.mark.parametrize("method", ["auto", "profile"])
@pytest.mark.parametrize(("first", "second"), [(None, 900), (300, 900), (900, None), (900, 600)])
def test_a_checkpoint_is_finished_under_another_budget(tmp_path, method, first, second):
    options = {"method": method, "checkpoint": tmp_path / "log"}
    with pytest.raises(KeyboardInterrupt) as stopped:
        infer(Counted(stop_at=121), budget=first, **options)
    with warnings.catch_warnings(action="error"):
        fit, again = (infer(f := Counted(), budget=second, **options), f.calls), Counted()
        assert infer(again, budget=second, **options).to_json() == fit[0].to_json()
    np.testing.assert_array_equal(fit[0].simll.ll[:, :120], stopped.value.finished.ll)
    # One stored simulation is repeated, to recognise the simulator.
    assert fit[1] <= fit[0].budget - 120 + 2 and again.calls <= 2
    assert fit[0].budget <= (second or np.inf)
    assert_ends(fit[0], "a", EXACT)


def test_progress_shows_the_phase_and_the_settled_ends(monkeypatch):
    shown = []
    monkeypatch.setattr("sbi_meta.running.runner.Runner.announce", lambda _, x: shown.append(x))
    infer(Counted(), method="profile")
    assert shown[0] == "climb" and "profile, 0 of 4 ends settled" in shown


def test_the_bar_of_an_open_search_shows_no_share(capsys):
    infer(Counted(), method="profile", progress=True)
    assert "%" not in (text := capsys.readouterr().err) and " sim" in text


@pytest.mark.parametrize("limit", [0, -1, "10", True, np.nan])
def test_a_bad_time_limit_is_refused(limit):
    with pytest.raises(ValueError, match="positive number of seconds"):
        infer(Counted(stop_at=1), time_limit=limit)


def test_the_doubt_is_a_warning():
    with pytest.warns(doubts.ImpreciseWarning, match="time limit"):
        infer(Counted(), time_limit=1e-9)


class Filter:
    """Unbiased and perfectly coupled, with a variance of 1 at its own particles."""

    is_adjustable = is_unbiased = True

    def __init__(self, stop_at, precision=2000, calls=None):
        self.stop_at, self.precision, self.calls = stop_at, precision, calls or [0]

    def with_precision(self, particles):
        return Filter(self.stop_at, particles, self.calls)

    def __call__(self, params, rng):
        self.calls[0] += 1
        if self.calls[0] == self.stop_at:
            raise KeyboardInterrupt
        variance = 2000 / self.precision / N
        return -((Z - params["a"]) ** 2) / 2 + rng.normal(-variance / 2, variance**0.5, N)


@pytest.mark.slow
def test_a_stopped_fit_s_log_likelihood_has_no_jensen_bias():
    misses, errors = [], []
    for seed in range(200):  # The ratio below then has a standard error of 5%.
        try:
            sbi.infer(Filter(110), {"a": 0.1}, method="profile", rng=seed, workers=1)
        except KeyboardInterrupt as stopped:
            misses.append(stopped.fit.loglik + N / 2)
            errors.append(stopped.fit.loglik_se)
    misses, errors = np.array([misses, errors])[:, ~np.isnan(errors)]
    assert len(misses) > 100 and abs(misses.mean()) < 3 * stats.sem(misses)
    assert 1 / 1.5 < np.sqrt(np.mean(errors**2) / np.mean(misses**2)) < 1.5
