"""The autoencoder, the GAN and the WGAN."""

import functools
import pickle
import sys

import numpy as np
import pytest
from scipy import stats

from sbi_meta.eligibility import eligibility_set, learned_features, load_features
from sbi_meta.eligibility.features.learned import KINDS

torch = pytest.importorskip("torch")


def waves(params, size, rng):
    """A sine wave of random height and phase, with a little noise, in small units."""
    rng = np.random.default_rng(rng)
    height, phase = rng.normal(params["height"], 0.3, (size, 1)), rng.uniform(0, 7, (size, 1))
    return 1e-5 * (height * np.sin(np.arange(45) / 7 + phase) + rng.normal(0, 0.1, (size, 45)))


TRAINING, FRESH = waves({"height": 1}, 256, 1), waves({"height": 1}, 50, 2)
QUICK = {"at_most": 12, "epochs": 2}


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@functools.cache
def trained(kind):
    if kind.endswith("_output"):
        return trained(kind.replace("output", "hidden")).with_layer("output")
    return learned_features(TRAINING, kind, at_most=12, epochs=15, batch_size=32, rng=1)


@pytest.mark.parametrize("kind", KINDS)
def test_features_are_those_of_the_trained_torch_network(kind, monkeypatch):
    from sbi_meta.eligibility.features import training

    network, models = kind.partition("_")[0], []
    build = training._MODELS[network]
    monkeypatch.setitem(training._MODELS, network, lambda *a: models.append(build(*a)) or models[0])
    features = learned_features(TRAINING, kind, at_most=6, epochs=1, rng=1)

    layers = models[0].judge if kind.endswith("_output") else models[0].encoder
    expected = layers.eval()(torch.tensor(stats.zmap(FRESH, TRAINING)).float()).detach()
    expected = expected.sigmoid() if kind == "gan_output" else expected
    assert features.count == (1 if kind.endswith("_output") else 6)
    np.testing.assert_allclose(features(FRESH), expected, atol=1e-5)


def test_the_autoencoder_rebuilds_most_of_the_variance():
    assert trained("autoencoder").losses[-1] < 0.5


@pytest.mark.parametrize("network", ["gan", "wgan"])
def test_the_generator_learns_that_waves_are_smooth(network):
    from sbi_meta.eligibility.features import training

    def roughness(rows):  # 2 for white noise, and 0.06 for the waves.
        return (rows.diff(dim=1).square().mean() / rows.var()).item()

    torch.manual_seed(0)
    rows, model = torch.tensor(stats.zscore(TRAINING)).float(), training._MODELS[network]
    model = model((45, 2, 8), 1e-3)
    made = [roughness(model.step(rows[torch.randint(256, (32,))])[1]) for _ in range(600)]

    assert np.mean(made[-50:]) < 1 < np.mean(made[:10])


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_kept_at_the_level_and_a_wrong_height_is_not(kind):
    rng, repeats, candidates = np.random.default_rng(3), 60, {"height": [1, 8]}
    options = {"size": 100, "level": 0.9, "features": trained(kind), "rng": rng, "workers": 1}
    kept = [
        eligibility_set(waves, waves({"height": 1}, 100, rng), candidates, **options).eligible
        for _ in range(repeats)
    ]
    truth, wrong = np.sum(kept, axis=0)

    assert repeats - truth <= stats.binom.isf(1e-4, repeats, 0.1)
    assert wrong < 0.1 * repeats


@pytest.mark.parametrize("kind", KINDS)
def test_saved_features_work_without_torch_and_row_by_row(kind, tmp_path, monkeypatch):
    features = trained(kind)
    features.save(tmp_path / "network.npz")
    monkeypatch.setitem(sys.modules, "torch", None)
    loaded = pickle.loads(pickle.dumps(load_features(tmp_path / "network.npz")))

    np.testing.assert_array_equal(np.vstack([loaded(row[None]) for row in FRESH]), features(FRESH))
    assert loaded.trained_on(TRAINING[:5]) and not loaded.trained_on(FRESH)


def test_training_follows_its_seed_and_leaves_torchs_alone():
    before = torch.get_rng_state()
    first, again, other = (
        learned_features(TRAINING, "gan_hidden", rng=seed, **QUICK).fingerprint
        for seed in (1, 1, 2)
    )

    assert first == again != other
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("outputs", "at_most", "count"), [(1799, 64, 57), (1799, 15, 15), (3, 64, 2)]
)
def test_the_hidden_layer_has_the_papers_sizes(outputs, at_most, count):
    rows = np.random.default_rng(1).normal(size=(11, outputs))
    for kind in ("autoencoder", "gan_hidden"):
        features = learned_features(rows, kind, at_most=at_most, epochs=1, batch_size=2, rng=1)
        assert features.count == count


@pytest.mark.parametrize("kind", ["autoencoder", "gan_output", "wgan_hidden"])
def test_a_run_that_diverges_says_so(kind):
    with pytest.raises(ValueError, match=r"diverged in epoch .* Lower learning_rate from 50"):
        learned_features(TRAINING, kind, learning_rate=50, rng=1, **QUICK)


def test_the_progress_bar_goes_to_standard_error(capsys):
    learned_features(TRAINING, progress=True, rng=1, **QUICK)
    captured = capsys.readouterr()

    assert "8/8" in captured.err and not captured.out


def test_an_autoencoder_has_no_output_feature():
    with pytest.raises(ValueError, match="only 'hidden'"):
        trained("autoencoder").with_layer("output")
