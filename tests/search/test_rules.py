"""Each rule of the search, on a surface where its right decision is known."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.metamodel.fit import Fit
from sbi_meta.search.effort import MOST_BOOST, Precision
from sbi_meta.search.ridge.curve import Curve
from sbi_meta.search.ridge.cutoff import Cutoff, calibrate, raised
from sbi_meta.search.ridge.look import Size, average, look, size_for, without_plunges
from sbi_meta.search.ridge.peak import Peak
from sbi_meta.search.ridge.place import first_place, fold, unfold
from sbi_meta.search.ridge.side import Side, Station
from sbi_meta.search.ridge.steadying import Need, needs
from sbi_meta.search.ridge.walk import Setting
from sbi_meta.search.window import noise, steering
from sbi_meta.search.window.survey import Survey, coherence
from sbi_meta.search.window.window import Window, unit_points

BLOCKS = 50
SIZES = np.ones(BLOCKS)
UNIT = Window(np.zeros(1), np.eye(1))
U = unit_points(300, 1, np.random.default_rng(0))
Y = stats.zscore(np.random.default_rng(1).normal(size=BLOCKS))[:, None]
ERRORS = np.random.default_rng(2).normal(size=(BLOCKS, len(U)))
PLACE = first_place(np.zeros(2), np.eye(2), np.array([np.inf, 30]), np.full(2, 1e8))


def survey(top=0.0, width=1.0, sd=0.01, extra=0.0):
    """Of a normal mean whose standard error is `width` / sqrt(50) radii."""
    blocks = -0.5 * (Y + (top - U.T) / width) ** 2 + sd * ERRORS + extra / BLOCKS
    return Survey(U, blocks, SIZES, 1.0)


def steer(seen):
    return steering.steer(UNIT, seen, 400, growth=3.0, hurry=False)


def test_a_top_outside_is_travelled_to_in_limited_steps():
    window, is_travelling = steer(survey(top=10))
    assert (
        is_travelling
        and window.centre[0] == pytest.approx(2, 0.1)
        and window.holds(np.zeros((1, 1)))
    )


def test_a_top_inside_is_centred_in_three_standard_errors():
    window, is_travelling = steer(survey(top=0.3))
    assert not is_travelling and window.centre[0] == pytest.approx(0.3, abs=0.01)
    assert window.reach[0] == pytest.approx(3 / np.sqrt(BLOCKS), 0.05)


def test_noise_widens_the_window_by_no_more_than_the_growth_allowed():
    assert (
        steer(survey())[0].reach
        < steer(survey(sd=0.5))[0].reach
        < steer(survey(sd=9))[0].reach
        <= 3
    )


def test_a_window_that_no_quartic_fits_shrinks():
    seen = survey(width=3, extra=0.5 * np.cos(9 * U.T))
    assert seen.misfit > 0 == survey(width=3).misfit and steer(seen)[0].reach < 1


def test_a_gross_misfit_is_narrowed_towards_the_best_points():
    seen = survey(extra=-np.exp(12 * U.T))
    window = steering.close_in(UNIT, U, seen.fit.y)
    assert seen.is_gross and not survey().is_gross and window.reach < 0.5 and window.centre < 0


def test_a_noisy_rim_stops_growth():
    seen = survey(sd=np.where(np.abs(U.T) > 0.8, 3.0, 0.3))
    assert seen.has_noisy_rim and not survey(sd=0.3).has_noisy_rim and steer(seen)[0].reach <= 1


def test_a_wall_of_failures_cuts_the_window_and_scattered_ones_do_not():
    cut = steering.clear_of_failures(UNIT, U, U[:, 0] > 0.5)
    assert 0.3 < cut.centre + cut.reach < 0.5
    inner = (np.arange(len(U)) % 20 == 5) & (np.abs(U[:, 0]) < 0.8)
    assert steering.clear_of_failures(UNIT, U, inner) is UNIT


def test_a_window_stays_where_its_transform_has_digits():
    window = steering.within_limits(
        Window(np.array([29.0]), 20 * np.eye(1)), np.array([30.0]), np.array([8.0])
    )
    assert (window.centre[0], window.reach[0]) == pytest.approx((22, 8))


def test_only_clearly_uneven_noise_is_weighted():
    even, uneven = (survey(sd=sd).fit.w for sd in (0.3, 0.3 * np.exp(2 * U.T)))
    assert np.ptp(even) == 0 and uneven[U[:, 0] < -0.9].min() > 20 * uneven[U[:, 0] > 0.9].max()


def test_a_collapse_is_far_below_both_the_noise_and_ten_units():
    falls = np.r_[50, 5, np.zeros(len(U) - 2)]
    fit = Fit(U, 0.1 * ERRORS[0] - falls, np.ones(len(U)))
    assert np.flatnonzero(noise.collapsed(fit)).tolist() == [0] and noise.has_long_lower_tail(fit)
    assert np.isnan(without_plunges(-falls, 0.01)).tolist() == (falls > 10).tolist()


def test_noise_that_all_blocks_share_is_seen_in_replicates():
    assert (
        coherence(ERRORS, SIZES)
        < 1 + 4 * np.sqrt(2 / len(U))
        < 20
        < coherence(ERRORS + ERRORS[0], SIZES)
    )


def test_particles_rise_to_a_variance_of_about_one_and_only_if_they_may():
    free = Precision(is_adjustable=True)
    assert [free.boosted(1, x) for x in (1.4, 2, 4.4, 1e9)] == [1, 2, 4, 8]
    assert free.boosted(MOST_BOOST, 9) == MOST_BOOST and Precision().boosted(1, 9) == 1


def test_a_mean_likelihood_has_no_jensen_bias():
    totals = np.random.default_rng(0).normal(-0.5, 1, (2000, 10))
    found = np.array([average(row, 1.0, is_unbiased=True) for row in totals])
    assert abs(found[:, 0].mean()) < 4 * stats.sem(found[:, 0])


def test_a_folded_bound_is_a_mirror():
    w = -np.pi + np.array([1e-3, 2e-3, -2e-3])
    np.testing.assert_allclose(np.exp(unfold(w, 0.0)) / np.exp(unfold(w[0], 0.0)), [1, 4, 4], 1e-5)
    np.testing.assert_allclose(unfold(fold(np.array([-9, 0.1, 4]), 1.0), 1.0), [-9, 0.1, 4])


def test_only_a_transformed_and_poorly_determined_coordinate_is_folded():
    assert np.isnan(PLACE.prepared(1.0).middle).tolist() == [True, False]
    narrow = first_place(PLACE.point, PLACE.axes / 10, PLACE.limits, PLACE.widest)
    assert np.isnan(narrow.prepared(1.0).middle).all()


def test_a_look_that_is_cut_down_is_widened():
    noisy = type(PLACE)(**vars(PLACE) | {"noise": 25.0})
    full, cut = size_for(noisy, 0.3, np.inf), size_for(noisy, 0.3, 50)
    assert 25 / full.replicates < 0.3**2 and cut.simulations(2) < 60 and cut.radius > full.radius


def test_among_many_axes_replicates_take_the_place_of_frames():
    many = first_place(np.zeros(22), np.eye(22), np.full(22, np.inf), np.ones(22))
    size = size_for(replace(many, noise=1.0), 0.1, np.inf)
    assert 1 / size.replicates < 0.1**2 / 3 and size.simulations(22) < 5 * size.replicates


def test_among_many_axes_a_small_gain_does_not_cost_the_top_its_earlier_looks():
    dim, rng = 12, np.random.default_rng(1)
    place = first_place(np.zeros(dim), np.eye(dim), np.full(dim, np.inf), np.full(dim, 9.0))
    peak = Peak(replace(place, noise=0.5), Precision())
    setting = Setting(peak.precision, 0.95, 0.05, np.inf, np.ones(1, int), place.point, rng)

    def measure():
        task, rows, requests = peak.measure(setting), None, 0
        with contextlib.suppress(StopIteration):
            while points := [*task.send(rows).points]:
                totals = -0.5 * np.square(points).sum(1) + rng.normal(0, 0.5**0.5, len(points))
                rows, requests = totals[:, None], requests + 1
        return requests

    measure()
    first = peak.top.variance
    peak.place = replace(peak.place, point=peak.place.point + np.eye(dim)[0])
    assert measure() == 2  # One look: its frames, then its probes.
    assert peak.top.variance < first and abs(peak.top.height) < 3 * peak.top.variance**0.5


def looked(pieces, dim, frames, radius=1.0):
    """One look at the origin of a noiseless function of the points."""
    place = first_place(np.zeros(dim), np.eye(dim), np.full(dim, np.inf), np.full(dim, 1e8))
    task, rows = look(place, Size(3, frames, radius), np.random.default_rng(1)), None
    try:
        while True:
            rows = pieces(task.send(rows).points)
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize(("dim", "frames", "pieces"), [(6, 4, 1), (6, 1, 5000), (20, 1, 5000)])
def test_a_curvature_comes_from_enough_frames_or_from_the_pieces(dim, frames, pieces):
    rng = np.random.default_rng(0)
    root = np.eye(dim) + 0.7 / np.sqrt(dim) * rng.normal(size=(dim, dim))
    truth, scores = root.T @ root, rng.normal(size=(pieces, dim)) @ root / np.sqrt(pieces)
    scores -= scores.mean(axis=0)

    def quadratic(x):
        return x @ scores.T - np.sum(x @ truth * x, axis=1, keepdims=True) / 2 / pieces

    seen = looked(quadratic, dim, frames)
    found = seen.vectors * seen.values @ seen.vectors.T
    assert np.linalg.norm(found - truth) < 0.2 * np.linalg.norm(np.eye(dim) - truth)


def test_a_wall_in_one_of_many_directions_spoils_neither_slopes_nor_height():
    def walled(x):
        wall = np.where(x[:, :1] > 1.2, 500.0, 0.0)
        return np.sum(0.2 * x - x**2 / 2, axis=1, keepdims=True) - wall

    seen = looked(walled, 20, 3, radius=3.0)
    np.testing.assert_allclose(seen.slopes, 0.2, atol=0.01)


def test_a_look_whose_frames_disagree_is_wild():
    def cubic(size):
        return lambda x: size * x[:, :1] ** 2 * x[:, 1:] - np.sum(x**2, axis=1)[:, None] / 2

    assert looked(cubic(30), 2, 6).is_wild and not looked(cubic(0.1), 2, 6).is_wild


def test_a_large_predicted_gain_is_no_evidence_of_a_higher_top():
    seen = looked(lambda x: -0.5 * np.sum((x - 2) ** 2, axis=1, keepdims=True), 2, 3)
    height, variance = seen.height(is_unbiased=False)
    assert height == pytest.approx(0, abs=1e-6) and height - np.sqrt(variance) <= seen.mean + 1e-6


def station(value, height, pieces=None, variance=1e-8):
    return Station(value, height, variance, PLACE, pieces, 0.0)


@pytest.mark.parametrize(("height", "variance"), [(9, 800), (-1.5, 0.5)])
def test_one_unsure_station_does_not_carry_the_end(height, variance):
    stations = [station(x, -(x**2) / 2, variance=0.01) for x in (1, 2, 2.5, 3.1)]
    stations.append(station(3, height, variance=variance))
    end = Side(station(0, 0), stations, 1, is_transformed=False).crossing(1.96)
    assert end.value == pytest.approx(1.96, abs=0.02)


def test_a_station_that_lost_the_ridge_does_not_end_the_interval():
    stations = [station(1, -0.5), station(1.2, -9), station(1.9, -1.805), station(3, -4.5)]
    end = Side(station(0, 0), stations, 1, is_transformed=False).crossing(1.96)
    assert end.kind == "cutoff" and end.value == pytest.approx(1.96, 1e-3)


@pytest.mark.parametrize(
    ("sd", "informed", "factor"), [(1, 500, 1), (3, 500, 9), (0.3, 500, 0.09), (0, 1, 1)]
)
def test_the_blocks_overrule_the_cut_off_only_if_there_are_many(sd, informed, factor):
    y = sd * stats.zscore(np.random.default_rng(0).normal(size=500))
    top, *ends = (
        station(x, 0, -0.5 * (y - x) ** 2 * (np.arange(500) < informed))
        for x in np.array([0, -2, 2]) / np.sqrt(informed)
    )
    found = calibrate(top, ends, np.ones(500), 0.0)
    assert found.factor == pytest.approx(factor, 0.01) and (factor != 1 or found == Cutoff())


def test_a_top_that_was_missed_does_not_raise_the_cut_off():
    rng, n, sd, miss = np.random.default_rng(0), 500, 2.0, 0.5
    # Two means, whose observations are uncorrelated and have twice the model's deviation.
    y = sd * np.sqrt(n) * np.linalg.qr(np.c_[np.ones(n), rng.normal(size=(n, 2))])[0][:, 1:]

    def at(*means):
        pieces = -0.5 * ((y - np.array(means) / np.sqrt(n)) ** 2).sum(axis=1)
        return Station(means[0], pieces.sum(), 0.0, PLACE, pieces, 0.0)

    top, ends, sizes = at(0, np.sqrt(2 * miss)), [at(-3, 0), at(3, 0)], np.ones(n)
    assert calibrate(top, ends, sizes, 0.0).factor > 1.2 * sd**2
    found = calibrate(raised(top, miss, sizes), ends, sizes, 0.0)
    assert found.factor == pytest.approx(sd**2, 0.01)


def test_fine_heights_far_from_an_end_ask_for_a_station_at_it():
    falls = {-2: 2.0, -1.9: 1.8, -1: 0.5, 1: 0.2, 2: 0.4, 5: 1.55, 5.3: 1.65, 8: 2.5}
    top, *stations = (station(x, -y, variance=0.01**2) for x, y in {0: 0, **falls}.items())
    curve = Curve(TRANSFORMS["log"], top, stations)
    assert needs(curve, 0.95, 0.04)[-1] == Need()
    assert needs(curve, 0.95, 0.04)[1].station is not None
    curve.stations.append(station(6.2, -1.92, variance=0.01**2))
    assert needs(curve, 0.95, 0.04)[1] == Need()


@pytest.mark.parametrize("sd", [1.25, 2.0])
def test_the_cut_offs_error_is_its_spread_under_fresh_noise(sd):
    rng, noise, runs = np.random.default_rng(0), 0.1 * sd**4, 300
    y = sd * stats.zscore(rng.normal(size=500))

    def measured(x):
        pieces = -0.5 * (y - x) ** 2 + rng.normal(0, np.sqrt(noise / 500), 500)
        return Station(x, pieces.sum(), noise, PLACE, pieces, noise)

    places = np.array([-2.4, -2, 2, 2.4]) * sd / np.sqrt(500)
    found = [calibrate(measured(0), [*map(measured, places)], y**0, 0.0) for _ in range(runs)]
    spread = np.log([x.root(0.95) for x in found]).std()
    assert 1 / 1.5 < np.sqrt(np.mean([np.hypot(*x.errors) ** 2 for x in found])) / spread < 1.5


@pytest.mark.parametrize(
    ("plateau", "error", "kind", "is_far", "is_unsure"),
    [(3.5, 0.2, "cutoff", 0, 0), (2.1, 0.2, "cutoff", 0, 1), (2.0, 0.03, "level", 1, 0)],
)
def test_a_plateau_within_its_error_of_the_cut_off(plateau, error, kind, is_far, is_unsure):
    falls = {x: min(x**2 / 2, plateau) for x in (1, 1.7, 2.1, 2.6, 5, 20, 100)}
    top, *stations = (station(x, -y, variance=error**2) for x, y in {0: 0, **falls}.items())
    end = Curve(TRANSFORMS["none"], top, stations, {1: np.inf}).end(1, 0.95)
    assert (end.kind, end.value > 3, end.error > 0.5) == (kind, is_far, is_unsure)
