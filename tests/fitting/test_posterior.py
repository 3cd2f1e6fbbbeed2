"""The posterior and the evidence against closed forms; and saving and extending both samplers."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import integrate, special, stats

import pomp_models as pm
import sbi_meta as sbi
from pomp_models.fitting import weights
from pomp_models.fitting.mixture import Mixture

pytestmark = pytest.mark.filterwarnings("error", "ignore::pomp_models.StuckChainWarning")
STORED = Path(__file__).parent / "stored"
Y = np.array([1.2, 3.1, 2.4, 0.9])
PRIOR = {"a": stats.norm(0, 2)}
QUICK = {"draws": 300, "rng": 1, "workers": 1}


def normal(params, rng):
    """Y is normal about a. The likelihood has unbiased noise."""
    return -0.5 * (Y - params["a"]) ** 2 - 0.5 * np.log(2 * np.pi) + rng.normal(-0.045, 0.3, 4)


def exact(mean, sd):
    variance = 1 / (4 + sd**-2)
    evidence = stats.multivariate_normal([mean] * 4, np.eye(4) + sd**2).logpdf(Y)
    return variance * (Y.sum() + mean / sd**2), variance**0.5, evidence


def fitted(f, start, **options):
    with warnings.catch_warnings(action="ignore", category=sbi.doubts.Doubt):
        return sbi.infer(f, start, method="profile", rng=1, workers=1, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(normal, {"a": 0.0})


@pytest.fixture(scope="module")
def post(fit):
    return pm.posterior(normal, fit, prior=PRIOR, **QUICK)


def assert_matches(post, name, mean, sd, evidence):
    assert abs(post.mean[name] - mean) < 4 * post.mean_se[name]
    assert abs(post.sd[name] - sd) < 4 * post.sd_se[name]
    assert abs(post.log_evidence - evidence) < 4 * post.log_evidence_se < 0.3
    assert abs(post.samples[name].mean() - mean) < 4 * sd * np.sqrt(2 / post.ess)


def test_a_normal_mean(post):
    assert_matches(post, "a", *exact(0, 2))
    assert post.ess >= 300 and list(post.to_frame()) == ["a"] and "Log evidence" in str(post)


def test_a_prior_far_from_the_fit_gets_the_answer_and_a_caution(fit):
    def far(params):  # As a function, it gives the sampler no hint of its place.
        return -0.5 * ((params["a"] + 6) / 0.25) ** 2 - np.log(0.25 * np.sqrt(2 * np.pi))

    with pytest.warns(pm.PriorConflictWarning):
        post = pm.posterior(normal, fit, prior=far, **QUICK)
    assert_matches(post, "a", *exact(-6, 0.25))
    assert "if the prior integrates to 1" in " ".join(str(post).split())


@pytest.mark.parametrize("transform", ["log", (0, 2.5), (np.log, np.exp)])
def test_the_evidence_has_the_jacobian_and_a_prior_is_cut_to_the_range(transform):
    high = 2.5 if transform == (0, 2.5) else 50
    prior = stats.truncnorm(0, high / 2, 0, 2)
    grid = np.linspace(0, min(high, 8), 2001)
    density = prior.pdf(grid) * stats.norm.pdf(Y[:, None], grid).prod(axis=0)
    total, first, second = (integrate.simpson(density * grid**k, x=grid) for k in range(3))
    fit = fitted(normal, {"a": 1.0}, transform={"a": transform})
    post = pm.posterior(normal, fit, prior=PRIOR, **QUICK)
    sd = np.sqrt(second / total - (first / total) ** 2)
    assert_matches(post, "a", first / total, sd, np.log(total))
    assert "a is cut to its range" in str(post)


def test_shares_of_a_simplex_have_a_dirichlet_posterior():
    counts = np.array([9, 6, 3])

    def f(params, rng):
        return counts * np.log([params[x] for x in "abc"])

    fit = fitted(f, {"a": 0.4, "b": 0.3, "c": 0.3}, transform={("a", "b", "c"): "simplex"})
    post = pm.posterior(f, fit, prior=lambda p: np.log(2), **QUICK)
    evidence = np.log(2) + special.gammaln(1 + counts).sum() - special.gammaln(21)
    assert_matches(post, "a", 10 / 21, stats.beta(10, 11).std(), evidence)


@pytest.mark.slow
def test_a_filter_gives_kalmans_posterior_with_more_particles_and_bands_take_it():
    blank = pm.linear_gaussian(40, dim=1)
    model, grid = blank.with_data(pm.simulate(blank, rng=3)), np.linspace(-1, 1, 401)
    name, prior = next(iter(model.params)), stats.uniform(-1, 2)
    logliks = np.array([pm.kalman(model, {name: x}).loglik for x in grid])
    shares = special.softmax(logliks)
    mean, evidence = shares @ grid, special.logsumexp(logliks) + np.log(0.5 * 0.005)
    f = pm.loglik_simulator(model).with_precision(10)
    post = pm.posterior(
        f, fitted(pm.loglik_simulator(model), {name: 0.0}), prior={name: prior}, rng=1
    )
    assert_matches(post, name, mean, np.sqrt(shares @ (grid - mean) ** 2), evidence)
    assert post._particles > 10
    ahead, states = pm.forecast(model, post, horizon=1, rng=1), pm.smooth(model, post, rng=1)
    for drawn in ahead.params[name], states.path_params[name]:
        assert abs(np.log(drawn.std() / post.sd[name])) < 4 / np.sqrt(2 * 400)


def test_hopeless_weights_and_failures_get_cautions(fit):
    def wild(params, rng):
        if rng.random() < 0.2:
            raise ArithmeticError("overflow")
        return normal(params, rng) + rng.normal(0, 3, 4)

    with pytest.warns(sbi.doubts.Doubt):
        post = pm.posterior(wild, fit, prior=PRIOR, budget=900, **QUICK)
    assert {"importance_weights", "failed_simulations"} <= {x.kind for x in post.doubts}
    assert "overflow" in str(post) and post.simulations <= 900


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"b": stats.norm()}, "distribution for each"),
        ({"a": stats.poisson(2)}, "discrete"),
        (stats.norm(), "Give a dict"),
        (lambda p: np.nan, "prior gave nan"),
        (lambda p: -np.inf, "prior was zero"),
    ],
)
def test_a_bad_prior_is_named(fit, prior, message):
    with pytest.raises(ValueError, match=message):
        pm.posterior(normal, fit, prior=prior, **QUICK)


def test_the_mixture_s_density_and_the_tail_s_shape_are_scipys():
    rng, root = np.random.default_rng(1), np.array([[2.0, 0], [1, 0.5]])
    mixture = Mixture(np.array([0.3, 0.7]), np.eye(2), np.array([root, np.eye(2)]))
    x, parts = mixture.draw(5, rng), zip(*mixture, strict=True)
    density = sum(w * stats.multivariate_t(c, r @ r.T, df=5).pdf(x) for w, c, r in parts)
    np.testing.assert_allclose(mixture.log_density(x), np.log(density))
    found = weights.tail_shape(np.log(stats.genpareto(0.8).rvs(40_000, random_state=rng)))
    assert abs(found - 0.8) < 4 * 1.8 / np.sqrt(600)  # The standard error is (1 + k) / root n.


def test_the_plot_has_marginals_with_priors_on_given_axes(post):
    figure, axes = pyplot.subplots()
    assert post.plot(ax=axes) is figure
    x, density = axes.lines[0].get_data()
    np.testing.assert_allclose(density, PRIOR["a"].pdf(x))


class Stopping:
    """`normal`, which counts its calls and is interrupted after some."""

    def __init__(self, after=np.inf):
        self.calls, self.after = 0, after

    def __call__(self, params, rng):
        self.calls += 1
        if self.calls == self.after:
            raise KeyboardInterrupt
        return normal(params, rng) + 0 * rng.spawn(1)[0].random()


def test_workers_and_a_resume_change_no_draw(fit, post, tmp_path):
    options = QUICK | {"prior": PRIOR, "checkpoint": tmp_path / "log"}
    with pytest.raises(KeyboardInterrupt) as stopped:
        pm.posterior(Stopping(500), fit, **options)
    assert abs(stopped.value.fit.mean["a"] - exact(0, 2)[0]) < 4 * stopped.value.fit.mean_se["a"]
    with ThreadPoolExecutor(2) as pool:
        resumed = pm.posterior(f := Stopping(), fit, **options | {"workers": 2, "executor": pool})
    assert resumed.to_json() == post.to_json() and f.calls < post.simulations - 490


@pytest.mark.slow
def test_dask_gives_the_same_draws(fit, post):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with warnings.catch_warnings(action="ignore"), distributed.Client(**options) as client:
        found = pm.posterior(normal, fit, prior=PRIOR, draws=300, rng=1, executor=client)
    assert found.to_json() == post.to_json()


def test_a_posterior_reopens_and_extends_as_if_never_saved(post, tmp_path):
    post.save(path := tmp_path / "post.npz")
    again = pm.read_posterior(path)
    assert again.to_json() == post.to_json() and str(again) == str(post) and again.plot()
    with pytest.raises(ValueError, match="has no simulator"):
        again.extend(100)
    with pytest.raises(ValueError, match="The prior is not the one"):
        again.extend(100, simulator=normal, prior={"a": stats.norm(0, 3)})
    with pytest.raises(ValueError, match="The simulator is not the one"):
        pm.read_posterior(path, lambda params, rng: normal(params, rng)[1:])
    more = again.extend(300, simulator=normal, prior=PRIOR, workers=1)
    assert more.to_json() == post.extend(300).to_json() and more.ess >= post.ess + 300
    assert_matches(more, "a", *exact(0, 2))


def chains(f=normal, draws=60, **options):
    options = {"prior": lambda p: -(p["a"] ** 2) / 8, "warmup": 80, "rng": 1, "chains": 2} | options
    return pm.pmcmc(f, {"a": 0.0}, draws=draws, **options)


def test_chains_extend_reopen_and_pickle_as_one_unbroken_run(tmp_path):
    whole, first = chains(), chains(draws=25)
    first.save(path := tmp_path / "chains.npz")
    assert first.extend(35).to_json() == whole.to_json()
    for again in pm.read_posterior(path), pickle.loads(pickle.dumps(first)):
        assert again.to_json() == first.to_json()
        more = again.extend(35, simulator=normal, prior=lambda p: -(p["a"] ** 2) / 8)
        assert more.to_json() == whole.to_json()
    with pytest.raises(ValueError, match="The prior is not the one"):
        pm.read_posterior(path, prior=PRIOR)


def test_ctrl_c_keeps_the_chains_and_a_checkpoint_every_simulation(tmp_path):
    whole, log = chains(), tmp_path / "log"
    with pytest.raises(KeyboardInterrupt) as stopped:
        chains(Stopping(250), checkpoint=log)
    kept = stopped.value.fit
    np.testing.assert_array_equal(kept.samples["a"], whole.samples["a"][:, :40])
    assert kept.extend(20).to_json() == whole.to_json()
    assert chains(f := Stopping(), checkpoint=log, rng=None).to_json() == whole.to_json()
    assert f.calls == 2 + 2 * (1 + 80 + 60) - 249  # Each run has one to recognise the simulator.
    before = log.read_bytes()
    for other in {"rng": 2}, {"prior": PRIOR}, {"f": lambda p, rng: -(p["a"] ** 2)}:
        with pytest.raises(ValueError, match="from a run with another"):
            chains(checkpoint=log, **other)
    assert log.read_bytes() == before


def test_files_of_version_1_open_and_go_on():
    post = pm.read_posterior(STORED / "posterior-1.npz", normal, prior=PRIOR)
    assert_matches(post, "a", *exact(0, 2))
    assert_matches(post.extend(200, workers=1), "a", *exact(0, 2))
    then = pm.read_posterior(STORED / "chains-1.npz", normal, prior=PRIOR)
    more = then.extend(400)
    np.testing.assert_array_equal(more.samples["a"][:, :30], then.samples["a"])
    mean, sd, _ = exact(0, 2)
    assert abs(more.samples["a"].mean() - mean) < 4 * sd / np.sqrt(more.ess["a"])


def test_a_damaged_newer_or_other_file_is_named(fit, tmp_path):
    whole, path = (STORED / "posterior-1.npz").read_bytes(), tmp_path / "file.npz"
    for cut in 0, 100, len(whole) - 30:
        path.write_bytes(whole[:cut])
        with pytest.raises(ValueError, match="cut short or damaged"):
            pm.read_posterior(path)
    with np.load(STORED / "posterior-1.npz") as members:
        np.savez(path, **{**members, "sbi_meta_posterior": 2})
    with pytest.raises(ValueError, match="Upgrade"):
        pm.read_posterior(path)
    fit.save(path)
    with pytest.raises(ValueError, match="read_fit"):
        pm.read_posterior(path)
