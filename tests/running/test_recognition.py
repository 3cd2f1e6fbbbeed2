"""A checkpoint resumes with its own model, and with no other.

`stored/version-0.2-own-model.checkpoint` is from release 2fd03c9, of `run(varied_model(), path)`.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from examples import NormalMean, random_walk
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.running import recognition

STORED = Path(__file__).parent / "stored" / "version-0.2-own-model.checkpoint"
DESIGN = {"sd": [0.5, 1.0, 2.0, 30.0]}
pytestmark = pytest.mark.filterwarnings("ignore::pomp_models.SlowModelWarning")


def run(model, path):
    simulator = pm.loglik_simulator(model, 20) if isinstance(model, pm.Model) else model
    return sbi.simulate_loglik(simulator, DESIGN, rng=1, workers=1, checkpoint=path).ll


def capped(most, density=pm.poisson_logpmf):
    """The cap is reached only at the design's last point."""
    return random_walk(
        [1.0, 2.0],
        rprocess=lambda sd, rng: sd * rng.uniform(0.9, 1.1),
        dmeasure=lambda y, x: density(y, min(x, most)),
    )


@pytest.mark.parametrize("density", [pm.poisson_logpmf, stats.poisson.logpmf])
def test_an_edit_that_leaves_the_first_simulations_alone_is_refused(tmp_path, density):
    first = run(capped(15, density), tmp_path / "log")
    np.testing.assert_array_equal(run(capped(15, density), tmp_path / "log"), first)
    with pytest.raises(ValueError, match="another model, data set or setting"):
        run(capped(np.inf, density), tmp_path / "log")


def test_the_last_digits_of_constants_and_data_play_no_part():
    def fingerprint(factor):
        return random_walk([0.3 * factor], rprocess=lambda x: x + 0.7 * factor).fingerprint

    assert fingerprint(1) == fingerprint(1 + 4e-16) != fingerprint(1 + 1e-10)


SCRIPT = """
import numpy as np
from scipy import stats
TABLE, NOISE = {"cap": np.array([15.0])}, stats.norm(0, 2)
class Link:
    power = 1
    def __call__(self, x):
        return x**self.power
LINK = Link()
def helper(x, shift=0.5):
    return min(LINK(x), TABLE["cap"][0]) + shift
def dmeasure(y, x):
    return NOISE.logpdf(y - helper(x))
"""


@pytest.mark.parametrize(
    "edit",
    [("15.0", "16.0"), ("0, 2", "0, 3"), ("norm", "cauchy"), ("= 1", "= 3"), ("0.5", "0.6")],
)
def test_a_function_with_no_trace_is_known_by_all_that_it_refers_to(edit):
    def fingerprint(script):
        exec(script, scope := {"__name__": "script"})
        return random_walk(dmeasure=scope["dmeasure"]).fingerprint

    commented = SCRIPT.replace("def helper", "# A comment\n\ndef helper")
    assert fingerprint(SCRIPT) == fingerprint(commented) != fingerprint(SCRIPT.replace(*edit))


def varied_model(most=15):
    """Uses every draw and density that release 2fd03c9 compiled."""

    def rprocess(x, n, sd, t, rng):
        x = x[::-1] * 0.5 + rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]])
        x[0] += rng.standard_t(5) + rng.lognormal() + rng.exponential() + rng.gamma(2, 0.1)
        x[1] = np.clip(x.sum(), -1, 1) + sd * rng.uniform(0.9, 1.1) + rng.normal(0, 0.1)
        gone = rng.euler_multinomial(n, (0.1, rng.gamma_white_noise(0.1, 0.2)), 1)
        if t > 1:
            n += rng.poisson(2) + rng.binomial(3, 0.5) + rng.negative_binomial(2, mean=1)
        return {"x": x, "n": n - gone[0] - gone[1]}

    def dmeasure(y, x, n):
        mean = min(abs(x[1]), most)
        counts = pm.poisson_logpmf(y, mean) + pm.binomial_logpmf(y, n + 5, 0.3)
        counts += pm.negative_binomial_logpmf(y, 3, mean=mean)
        return counts + pm.t_logpdf(y, 4, x[0]) + pm.gamma_logpdf(y, 2) + pm.normal_logpdf(y, x[0])

    states, rinit = {"x": 2, "n": None}, lambda: {"x": np.zeros(2), "n": 10}
    parts = {"rprocess": rprocess, "dmeasure": dmeasure, "rmeasure": None}
    return random_walk([1.0, 2.0, 1.0], states=states, rinit=rinit, **parts)


@pytest.mark.filterwarnings("error")
def test_a_checkpoint_of_version_0_2_knows_a_users_model_from_an_edited_one(tmp_path):
    """If the compiler comes to plan otherwise, `former_fingerprint` can no longer be certain."""
    path = shutil.copy(STORED, tmp_path)
    with pytest.raises(ValueError, match="another model, data set or setting"):
        run(varied_model(most=np.inf), path)
    run(varied_model(), path)
    assert Path(path).read_bytes() == STORED.read_bytes()


def test_other_random_numbers_are_excused_only_for_our_filters_in_an_earlier_release(
    tmp_path, monkeypatch
):
    def redrawn(simulator):
        return lambda params, rng: simulator(params, rng.spawn(1)[0])

    def plain(params, rng):
        return NormalMean(np.zeros(30))({"a": params["sd"]}, rng)

    ours = pm.loglik_simulator(random_walk(np.zeros(30)), 100)
    run(lambda *args: ours(*args), tmp_path / "new")
    with monkeypatch.context() as earlier:
        earlier.setattr(recognition, "_THIS_RELEASE", "0.2")
        then = run(lambda *args: ours(*args), tmp_path / "old")
        run(plain, tmp_path / "plain")
    with pytest.warns(UserWarning, match=r"version 0\.2, which drew other random numbers"):
        np.testing.assert_array_equal(run(redrawn(ours), tmp_path / "old"), then)
    for simulator, name in ((ours, "new"), (plain, "plain")):
        with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="another"):
            run(redrawn(simulator), tmp_path / name)
