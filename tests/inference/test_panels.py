"""Panels of many units are fitted unit by unit, and get their exact profile intervals."""

import numpy as np
import pytest
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi

pytestmark = pytest.mark.filterwarnings("error")

UNITS, TIMES = 9, 40
T = np.linspace(0, 2, TIMES)
# Each unit's level is confounded with the shared slope, so neither profile is a slice.
Y = np.arange(UNITS)[:, None] + 0.5 * T + np.random.default_rng(1).normal(size=(UNITS, TIMES))
CUTOFF = stats.chi2.ppf(0.95, 1)


def unit(y):
    """The noise is split between state and observation, so that the filter has work to do."""
    return pm.Model(
        {"y": y},
        states=["x"],
        params={"level": 0.0, "slope": 0.0},
        covariates=pm.Covariates(np.arange(TIMES + 1), {"z": np.r_[0, T]}),
        rinit=lambda: 0.0,
        rprocess=lambda rng: 0.6 * rng.normal(),
        dmeasure=lambda y, x, level, slope, z: pm.normal_logpdf(y, x + level + slope * z, 0.8),
        particles=100,
    )


PANEL = pm.Panel({k: unit(y) for k, y in enumerate(Y)}, specific=["level"])
DESIGN = np.column_stack([np.tile(T, UNITS), np.repeat(np.eye(UNITS), TIMES, axis=0)])


def exact(weights):
    """Least squares' interval for a linear function of the slope and the levels."""
    covariance = np.linalg.inv(DESIGN.T @ DESIGN)
    centre = weights @ covariance @ DESIGN.T @ Y.ravel()
    return centre + np.array([-1, 1]) * np.sqrt(CUTOFF * weights @ covariance @ weights)


def assert_close(found, ends):
    assert np.abs(np.subtract(found, ends)).max() < 0.15 * np.ptp(ends)


def test_shared_specific_and_derived_intervals_are_the_exact_profiles(tmp_path):
    def fitted():
        return sbi.infer(
            pm.loglik_simulator(PANEL),
            PANEL.expand({"slope": 0.0, "level": 3.0}),
            derived={"end": lambda p: p["level[2]"] + 2 * p["slope"]},
            intervals=["slope", "level[0]", "level[8]", "end"],
            method="profile",
            rng=1,
            workers=1,
            checkpoint=tmp_path / "log",
        )

    fit, eye = fitted(), np.eye(UNITS + 1)
    wanted = {"slope": eye[0], "level[0]": eye[1], "level[8]": eye[9], "end": 2 * eye[0] + eye[3]}
    for name, weights in wanted.items():
        assert_close(fit.interval(name), exact(weights))
    assert abs(fit.estimate["level[5]"] - exact(eye[6]).mean()) < 0.15 * np.ptp(exact(eye[6]))
    residuals = Y.ravel() - DESIGN @ np.linalg.lstsq(DESIGN, Y.ravel(), rcond=None)[0]
    assert abs(fit.loglik - stats.norm.logpdf(residuals).sum()) < 4 * fit.loglik_se + 0.2
    assert fit.test({"level[0]": 3.0}).pvalue < 1e-3 and "level[8]" in str(fit) and fit.to_json()
    assert len(fit.plot().axes) == 4 and fit.diagnostics()
    assert fitted().interval("end") == fit.interval("end")
    assert fit.extend(300, checkpoint=None).budget > fit.budget
    with pytest.raises(ValueError, match="to_json"):
        fit.save(tmp_path / "fit.npz")


@pytest.mark.slow
def test_units_that_share_nothing_free_are_fitted_apart():
    f = pm.loglik_simulator(PANEL, fixed={"slope": 0.5})
    fit = sbi.infer(f, PANEL.expand({"level": 3.0}), rng=1, workers=1)
    for k, y in enumerate(Y - 0.5 * T):
        assert_close(fit.interval(f"level[{k}]"), stats.norm.interval(0.95, y.mean(), TIMES**-0.5))
