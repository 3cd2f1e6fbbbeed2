"""Each rule of the metamodel's search, on a surface where its right decision is known."""

import numpy as np
import pytest
from scipy import stats

from sbi_meta.metamodel.fit import Fit
from sbi_meta.search.effort import MOST_MULTIPLE, Precision
from sbi_meta.search.window import noise, steering
from sbi_meta.search.window.survey import Survey, coherence
from sbi_meta.search.window.window import Window, unit_points

BLOCKS = 50
SIZES = np.ones(BLOCKS)
UNIT = Window(np.zeros(1), np.eye(1))
U = unit_points(300, 1, np.random.default_rng(0))
Y = stats.zscore(np.random.default_rng(1).normal(size=BLOCKS))[:, None]
ERRORS = np.random.default_rng(2).normal(size=(BLOCKS, len(U)))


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


def test_noise_that_all_blocks_share_is_seen_in_replicates():
    assert (
        coherence(ERRORS, SIZES)
        < 1 + 4 * np.sqrt(2 / len(U))
        < 20
        < coherence(ERRORS + ERRORS[0], SIZES)
    )


def test_particles_rise_to_a_variance_of_about_one_and_only_if_they_may():
    free = Precision(is_adjustable=True)
    assert [free.raised(1, x) for x in (1.4, 2, 4.4, 1e9)] == [1, 2, 4, 8]
    assert free.raised(MOST_MULTIPLE, 9) == MOST_MULTIPLE and Precision().raised(1, 9) == 1
