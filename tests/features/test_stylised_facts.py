"""The stylised facts against SciPy and closed forms."""

import json

import numpy as np
import pytest
from scipy import signal, stats

from sbi_meta.eligibility import stylised_facts

NORMAL = np.random.default_rng(1).normal(size=(300, 120))


def assert_near(table, expected):
    assert (np.abs(table["simulated"] - expected) < 4 * table["simulated_se"]).all()


def test_estimates_and_standard_errors_match_a_plain_jackknife():
    returns = 1e-5 * np.random.default_rng(2).gamma(2, size=(9, 41))
    facts = stylised_facts(returns, NORMAL[:, :41], horizons=[4], lags=3)

    def lag_three(x):
        return stats.pearsonr(x[:, :-3].ravel(), x[:, 3:].ravel()).statistic

    for table, statistic in [
        (facts.kurtosis, lambda r: stats.kurtosis(r[:, :40].reshape(-1, 4).sum(axis=1))),
        (facts.autocorrelation, lag_three),
        (facts.clustering, lambda r: lag_three(r**2)),
    ]:
        without_each = [statistic(np.delete(returns, day, axis=0)) for day in range(9)]
        assert table["simulated"][-1] == pytest.approx(statistic(returns))
        assert table["simulated_se"][-1] == pytest.approx(np.sqrt(8 * np.var(without_each)))
    assert facts.tails["simulated"][8] == np.mean(np.abs(stats.zscore(returns, axis=None)) > 2)


def test_laplace_tails_thin_as_three_over_the_horizon():
    facts = stylised_facts(np.random.default_rng(3).laplace(size=(1000, 120)), NORMAL)

    assert_near(facts.kurtosis, 3 / facts.kurtosis["horizon"])
    assert_near(facts.clustering, 0)
    assert facts.kurtosis["z"][0] > 4


def test_an_autoregression_has_its_closed_form_correlations():
    noise = np.random.default_rng(4).normal(size=(500, 170))
    facts = stylised_facts(signal.lfilter([1], [1, -0.6], noise)[:, 50:], NORMAL, lags=5)

    assert_near(facts.autocorrelation, 0.6 ** np.arange(1, 6))
    assert_near(facts.clustering, 0.36 ** np.arange(1, 6))


def test_one_observed_day_has_estimates_but_no_standard_errors():
    facts = stylised_facts(NORMAL, NORMAL[0])
    kurtosis = json.loads(facts.to_json())["kurtosis"]

    assert kurtosis["observed"][0] == pytest.approx(stats.kurtosis(NORMAL[0]))
    assert kurtosis["observed_se"][0] is None
    assert "300 simulated and 1 observed" in str(facts)
    assert facts.to_frame().groupby("fact").size().tolist() == [20, 20, 5]


def test_the_plot_shows_both_samples_on_labelled_axes():
    facts = stylised_facts(NORMAL[:100], NORMAL[100:])
    figure = facts.plot()

    assert len(figure.axes) == 4
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
    drawn = [bars.lines[0].get_ydata().tolist() for bars in figure.axes[3].containers]
    assert drawn == [facts.clustering[source].tolist() for source in ("observed", "simulated")]


@pytest.mark.parametrize(
    ("simulated", "options", "message"),
    [
        (NORMAL[:, :60], {}, "simulated has 60 returns a day"),
        (NORMAL * 0, {}, "Give returns that vary"),
        (NORMAL * np.inf, {}, "Give finite numbers"),
        (NORMAL, {"horizons": [121]}, "horizons has 121"),
        (NORMAL, {"horizons": [0]}, "horizons is 0"),
        (NORMAL, {"lags": 119}, "at most 118"),
    ],
)
def test_bad_input_is_refused(simulated, options, message):
    with pytest.raises(ValueError, match=message):
        stylised_facts(simulated, NORMAL, **options)
