"""Each part of the profiles, where its right answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.search.effort import Precision
from sbi_meta.search.profile.curve import Curve, Cutoff
from sbi_meta.search.profile.cutoff import from_blocks
from sbi_meta.search.profile.local_model import local_model
from sbi_meta.search.profile.noise import Effort, Noise, average, estimate, without_outliers
from sbi_meta.search.profile.place import first_place, fold, unfold
from sbi_meta.search.profile.point import Point
from sbi_meta.search.profile.side import Side

PLACE = first_place(np.zeros(2), np.eye(2), np.array([np.inf, 30]), np.full(2, 1e8))


def test_a_mean_likelihood_has_no_jensen_bias():
    totals = np.random.default_rng(0).normal(-0.5, 1, (2000, 10))
    found = np.array([average(row, 1.0, is_unbiased=True) for row in totals])
    assert abs(found[:, 0].mean()) < 4 * stats.sem(found[:, 0])


def test_a_coupled_difference_has_no_jensen_bias_and_knows_its_error():
    """The two likelihoods are equal, though the second estimate has twice the variance."""
    shared, own = np.random.default_rng(0).normal(size=(2, 2000, 20)) * np.sqrt(0.5)
    pairs = zip(shared + own - 0.5, shared - 0.25, strict=True)
    values, variances = np.array([estimate(*x, Noise(), is_unbiased=True)[:2] for x in pairs]).T
    assert abs(values.mean()) < 4 * stats.sem(values) < 0.25 / 4
    assert 1 / 1.5 < np.sqrt(variances.mean()) / values.std() < 1.5


def test_only_a_total_far_below_the_rest_is_an_outlier():
    totals = np.r_[-50, -5, np.zeros(20)]
    assert np.flatnonzero(np.isnan(without_outliers(totals))).tolist() == [0]


def test_spare_seeds_get_fewer_particles_unless_a_budget_counts_them():
    noise, rng = Noise(0.5, 0.1, 10, multiple=4), np.random.default_rng(0)
    free, budgeted = (Effort(Precision(True, True), rng, least_multiple=x) for x in (0.25, None))
    assert free.allocate(noise, 0.1, 2, 10)[1].multiple == 1  # Half again would be too noisy.
    assert free.allocate(noise, 7, 2, 10) == (7, noise) == budgeted.allocate(noise, 7, 2, 10)
    assert budgeted.allocate(noise, 0.1, 2, 10) == (2, noise)
    assert replace(free, most=50).allocate(noise, 70, 2, 10)[0] == 5


def test_a_folded_bound_is_a_mirror():
    w = -np.pi + np.array([1e-3, 2e-3, -2e-3])
    np.testing.assert_allclose(np.exp(unfold(w, 0.0)) / np.exp(unfold(w[0], 0.0)), [1, 4, 4], 1e-5)
    np.testing.assert_allclose(unfold(fold(np.array([-9, 0.1, 4]), 1.0), 1.0), [-9, 0.1, 4])


def test_only_a_transformed_coordinate_with_little_effect_is_folded():
    assert PLACE.prepared(1.0).is_folded.tolist() == [False, True]
    assert not replace(PLACE, axes=PLACE.axes / 10).prepared(1.0).is_folded.any()


def modelled(pieces, dim, *, noise=0.0, variance=np.inf, seed=1, **options):
    """The local model of a function of the points at the origin, with independent noise."""
    place = first_place(np.zeros(dim), np.eye(dim), np.full(dim, np.inf), np.full(dim, 1e8))
    place, rng = replace(place, noise=Noise(noise, 2 * noise, 10)), np.random.default_rng(seed)
    task = local_model(place, variance, Effort(Precision(), rng), None, **options)
    rows = None
    try:
        while True:
            rows = pieces(task.send(rows).points)
            rows += rng.normal(0, np.sqrt(noise / rows.shape[1]), rows.shape)
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize(("dim", "pieces", "is_full"), [(6, 1, True), (6, 5000, 0), (20, 5000, 0)])
def test_a_curvature_comes_from_enough_frames_or_from_the_scores(dim, pieces, is_full):
    rng = np.random.default_rng(0)
    root = np.eye(dim) + 0.4 / np.sqrt(dim) * rng.normal(size=(dim, dim))
    truth, scores = root.T @ root, rng.normal(size=(pieces, dim)) @ root / np.sqrt(pieces)
    scores -= scores.mean(axis=0)

    def quadratic(x):
        return x @ scores.T - np.sum(x @ truth * x, axis=1, keepdims=True) / 2 / pieces

    axes = modelled(quadratic, dim, is_full=is_full).place.axes
    found = np.linalg.inv(axes @ axes.T)
    assert np.linalg.norm(found - truth) < 0.2 * np.linalg.norm(np.eye(dim) - truth)


def test_a_gain_is_free_of_what_noise_adds_and_knows_its_error():
    def bowl(x):
        return np.sum(0.2 * x - x**2 / 2, axis=1, keepdims=True)

    def left(model):
        """How far the step's log-likelihood, with what is said to remain, is from the maximum."""
        return bowl(model.place.around(model.step[None])).item() + model.gain_after_step - 0.2

    models = (modelled(bowl, 10, noise=1.0, variance=0.03, seed=k) for k in range(300))
    gains, errors, after = np.array([(x.gain, x.gain_error, left(x)) for x in models]).T
    # Errors in K add a bias of second order, which is far below the 0.15 that noise would add.
    assert abs(gains.mean() - 0.2) < 4 * stats.sem(gains) + 0.03
    assert abs(after.mean()) < 4 * stats.sem(after) + 0.03
    assert 1 / 1.5 < np.sqrt(np.mean(errors**2)) / after.std() < 1.5


def test_a_wall_in_one_of_many_directions_does_not_spoil_the_slopes():
    def walled(x):
        wall = np.where(x[:, :1] > 0.1, 500.0, 0.0)
        return np.sum(0.2 * x - x**2 / 2, axis=1, keepdims=True) - wall

    model = modelled(walled, 20, is_full=True)
    np.testing.assert_allclose(np.linalg.solve(model.place.axes.T, model.slopes), 0.2, atol=0.01)


def point(value, loglik, pieces=None, variance=1e-8):
    return Point(value, loglik, variance, PLACE, pieces)


@pytest.mark.parametrize(("loglik", "variance"), [(9, 800), (-1.5, 0.5)])
def test_one_unsure_point_does_not_carry_the_end(loglik, variance):
    points = [point(x, -(x**2) / 2, variance=0.01) for x in (1, 2, 2.5, 3.1)]
    points.append(point(3, loglik, variance=variance))
    end = Side(point(0, 0), points, 1, is_transformed=False).crossing(1.96)
    assert end.value == pytest.approx(1.96, abs=0.02)


def test_a_point_that_lost_the_ridge_does_not_end_the_interval():
    points = [point(1, -0.5), point(1.2, -9), point(1.9, -1.805), point(3, -4.5)]
    end = Side(point(0, 0), points, 1, is_transformed=False).crossing(1.96)
    assert end.kind == "cutoff" and end.value == pytest.approx(1.96, 1e-3)


@pytest.mark.parametrize(
    ("plateau", "error", "kind", "is_far", "is_unsure"),
    [(3.5, 0.2, "cutoff", 0, 0), (2.1, 0.2, "cutoff", 0, 1), (2.0, 0.03, "level", 1, 0)],
)
def test_a_plateau_within_its_error_of_the_cut_off(plateau, error, kind, is_far, is_unsure):
    drops = {x: min(x**2 / 2, plateau) for x in (1, 1.7, 2.1, 2.6, 5, 20, 100)}
    top, *points = (point(x, -y, variance=error**2) for x, y in {0: 0, **drops}.items())
    end = Curve(TRANSFORMS["none"], top, points, {1: np.inf}).end(1, 0.95)
    assert (end.kind, end.value > 3, end.error > 0.5) == (kind, is_far, is_unsure)


@pytest.mark.parametrize(
    ("sd", "informed", "factor"), [(1, 500, 1), (3, 500, 9), (0.3, 500, 0.09), (0, 1, 1)]
)
def test_the_blocks_overrule_the_cut_off_only_if_there_are_many(sd, informed, factor):
    y = sd * stats.zscore(np.random.default_rng(0).normal(size=500))
    top, *ends = (
        point(x, 0, -0.5 * (y - x) ** 2 * (np.arange(500) < informed))
        for x in np.array([0, -2, 2]) / np.sqrt(informed)
    )
    found = from_blocks(top, ends, np.ones(500), 0.0)
    assert found.factor == pytest.approx(factor, 0.01) and (factor != 1 or found == Cutoff())


@pytest.mark.parametrize("others", [1, 3])
def test_one_stray_point_does_not_inflate_the_robust_factor(others):
    y, other = stats.zscore(np.random.default_rng(0).normal(size=(2, 500)), axis=1)
    top, *ends = (point(x, 0, -0.5 * (y - x) ** 2) for x in np.array([0, -2, 2, 2.3]) / 500**0.5)
    stray = replace(ends[0], pieces=ends[0].pieces + other / 2)
    assert from_blocks(top, [stray], np.ones(500), 0.0).factor > 10
    assert from_blocks(top, [stray, *ends[:others]], np.ones(500), 0.0) == Cutoff()


def test_a_maximum_that_was_missed_does_not_raise_the_cut_off():
    rng, n, sd, miss = np.random.default_rng(0), 500, 2.0, 0.5
    # Two means, whose observations are uncorrelated and have twice the model's deviation.
    y = sd * np.sqrt(n) * np.linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, 2))])[0][:, 1:]

    def at(*means):
        return point(means[0], 0, -0.5 * ((y - np.array(means) / np.sqrt(n)) ** 2).sum(axis=1))

    top, ends, sizes = at(0, np.sqrt(2 * miss)), [at(-3, 0), at(3, 0)], np.ones(n)
    assert from_blocks(top, ends, sizes, 0.0).factor > 1.2 * sd**2
    found = from_blocks(replace(top, gain=miss), ends, sizes, 0.0)
    assert found.factor == pytest.approx(sd**2, 0.01)


@pytest.mark.parametrize("sd", [1.25, 2.0])
def test_the_cut_offs_error_is_its_spread_under_fresh_noise(sd):
    rng, noise, runs = np.random.default_rng(0), 0.1 * sd**4, 300
    y = sd * stats.zscore(rng.normal(size=500))

    def measured(x):
        pieces = -0.5 * (y - x) ** 2 + rng.normal(0, np.sqrt(noise / 500), 500)
        return Point(x, pieces.sum(), noise, PLACE, pieces, noise)

    places = np.array([-2.4, -2, 2, 2.4]) * sd / np.sqrt(500)
    found = [from_blocks(measured(0), [*map(measured, places)], y**0, 0.0) for _ in range(runs)]
    spread = np.log([x.root(0.95) for x in found]).std()
    assert 1 / 1.5 < np.sqrt(np.mean([np.hypot(*x.errors) ** 2 for x in found])) / spread < 1.5


def test_the_scores_show_a_flat_axis_that_noisy_curvatures_hide():
    scores = np.random.default_rng(0).normal(size=(2000, 12)) / np.sqrt(2000)
    scores -= scores.mean(axis=0)

    def flat_in_one(x):
        x = x * np.r_[0.03, np.ones(11)]
        return x @ scores.T - np.sum(x**2, axis=1, keepdims=True) / 2 / 2000

    measured, by_scores = (modelled(flat_in_one, 12, noise=1.0, by_scores=x) for x in (False, True))
    assert measured.is_scaled and not by_scores.is_scaled
    assert by_scores.place.errors[0] > 2 > by_scores.place.errors[1:].max()
