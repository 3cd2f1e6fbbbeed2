import dataclasses
import io
import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from recorded import R_CASES, simulations
from scipy.special import expit

import sbi_meta as sbi
from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.plots import canvas

RAW = simulations(R_CASES / "volatility_2d.csv")
TWO = sbi.simll(
    RAW.ll, RAW.params, names=["kappa", "tau"], transform={"kappa": "logit", "tau": "log"}
)
ONE = simulations(R_CASES / "gamma_poisson.csv")


def test_rs_fields_stay_on_the_estimation_scale_and_ours_are_natural():
    found = sbi.ci(TWO, [0.9, 0.95])
    np.testing.assert_array_equal(found["confidence_interval"]["lb"], sbi.ci(RAW, [0.9, 0.95]).lb)
    assert found.interval("kappa", 0.9) == pytest.approx(expit([found.lb[0], found.ub[0]]))
    assert found.estimate["tau"] == pytest.approx(
        np.exp(found["meta_model_MLE_for_parameter"]["parameter"][1])
    )
    assert (
        found.to_frame()["ub"][3]
        == found.interval("tau")[1]
        == found.to_dict()["natural_interval"]["ub"][3]
    )
    assert "logit(kappa)" in str(found) and found.K1.shape == (2, 2)


def test_a_region_is_the_joint_test():
    iid = sbi.ci(TWO, case="iid").region("kappa", "tau", size=5)
    nulls = np.column_stack(
        [np.log(iid["kappa"] / (1 - iid["kappa"])).ravel(), np.log(iid["tau"]).ravel()]
    )
    np.testing.assert_allclose(iid["pvalue"].ravel(), sbi.ht(TWO, nulls, case="iid").pvalue, 1e-8)


def test_results_are_frozen_and_independent_of_their_input():
    ll = ONE.ll.copy(order="K")
    s = sbi.simll(ll, ONE.params)
    ll[:] = 0
    found = sbi.ci(s)
    assert found.lb == sbi.ci(ONE).lb == pickle.loads(pickle.dumps(found)).lb
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.lb = 0
    for array in (found.lb, s.ll, found["confidence_interval"]["ub"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    found["regression_estimates"]["a"] = 0
    assert found["regression_estimates"]["a"] != 0


def test_json_is_strict_and_the_summary_says_what_to_change():
    with pytest.warns(sbi.doubts.K1NotPositiveWarning):
        found = sbi.ci(simulations(R_CASES / "weak_signal.csv"))
    assert json.loads(found.to_json())["confidence_interval"]["lb"] == ["-Inf"]
    assert "unreliable" in str(found) and "iden the range" in str(found)


def test_pandas_objects_keep_their_names():
    s = sbi.simll(pd.DataFrame(RAW.ll), pd.DataFrame(RAW.params, columns=["k", "t"]))
    assert s.names == ("k", "t")
    assert sbi.simll(ONE.ll, pd.Series(ONE.params[:, 0], name="rate")).names == ("rate",)
    assert sbi.ht(s, pd.DataFrame({"t": [0.0], "k": [1.0]})).pvalue == sbi.ht(s, [1.0, 0.0]).pvalue


NASTY = r"<script>$\frac{x$"


@pytest.mark.parametrize("method", ["quadratic", "robust"])
@pytest.mark.parametrize("kind", ["fit", "region", "residuals", "acf"])
@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
def test_plots_draw_with_labels_and_names_stay_text(kind, method):
    s = sbi.simll(RAW.ll, RAW.params, names=[NASTY, "tau"], transform={"tau": "log"})
    found = sbi.ht(s, [1.0, 0.0], method=method)
    figure = found.plot(kind)
    figure.savefig(io.BytesIO(), dpi=30)
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
    assert "<script>" not in found._repr_html_() and "&lt;script&gt;" in found._repr_html_()


def test_the_fit_plot_marks_the_interval_at_natural_scale_ticks():
    s = sbi.simll(ONE.ll, np.log(ONE.params), names="rate", transform={"rate": "log"})
    found = sbi.ci(s)
    (axes,) = found.plot().axes
    assert [line.get_xdata()[0] for line in axes.lines[-2:]] == [*found.lb, *found.ub]
    labels = [float(label.get_text()) for label in axes.get_xticklabels()]
    np.testing.assert_allclose(labels, np.exp(axes.get_xticks()))


def test_neighbouring_tick_labels_do_not_touch():
    figure, row = canvas.panels(3)
    for axes in row:  # Long labels beside them leave the panels as narrow as in a real plot.
        axes.set(ylim=(-4604, -4591), ylabel="log-likelihood")
    canvas.label_parameter(row[0].xaxis, "kappa", "logit")
    for low in np.linspace(3.3, 3.7, 9):
        row[0].set_xlim(low, low + 3.1)
        figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in row[0].get_xticklabels()]
        assert len(boxes) >= 4
        assert all(right.x0 - left.x1 > 3 for left, right in itertools.pairwise(boxes))


def test_every_other_result_prints_tabulates_and_plots():
    for found in (
        sbi.ht(ONE, (-585, 309, -139, 800), "moments"),
        sbi.opt_design(ONE, size=2),
        sbi.mcap(ONE),
    ):
        assert len(found.to_frame()) and found.plot().axes and json.loads(found.to_json())
        assert "<table>" in found._repr_html_() and "\n" in str(found)
    assert len(TWO.plot().axes) == 2 and len(TWO.to_frame()) == 64


def test_an_end_far_outside_the_points_is_doubted():
    rng = np.random.default_rng(1)
    y = rng.normal(size=(100, 1))

    def kinds(reach):  # The exact interval reaches 0.2 either side of the mean.
        a = y.mean() + np.linspace(-reach, reach, 40)
        s = sbi.simll(-((y - a) ** 2) / 2 + rng.normal(0, 1e-4, (100, 40)), a)
        return [doubt.kind for doubt in sbi.ci(s, case="iid").doubts]

    assert (kinds(0.05), kinds(0.5)) == (["extrapolation"], [])


@pytest.mark.parametrize("method", ["quadratic", "robust"])
@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
def test_the_slopes_band_meets_zero_at_the_ends_and_nothing_is_called_a_profile(method):
    found = sbi.ci(regression(0.5), method=method)
    axes = found.plot().axes[0]
    assert axes.get_ylabel() == "simulated log-likelihood"
    assert not [x for x in axes.get_legend_handles_labels()[1] if "cut-off" in x]
    for panel in (*axes.child_axes, found.plot("slope").axes[0]):
        x, y = panel.collections[0].get_paths()[0].vertices.T
        k = np.flatnonzero((y[:-1] * y[1:] <= 0) & (x[:-1] != x[1:]))
        zeros = x[k] - y[k] * (x[k + 1] - x[k]) / (y[k + 1] - y[k])
        np.testing.assert_allclose([zeros.min(), zeros.max()], found.interval("a"), rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "ends", "labels"),
    [
        ("log", (38, 85), ["40", "50", "60", "70", "80"]),
        ("log", (0.92, 1.03), ["0.92", "0.94", "0.96", "0.98", "1", "1.02"]),
        ("logit", (0.979, 0.9985), ["0.98", "0.99", "0.995", "0.998"]),
    ],
)
def test_ticks_on_a_transformed_axis_are_round(kind, ends, labels):
    _, (axes,) = canvas.panels(1)
    canvas.label_parameter(axes.xaxis, "x", kind)
    axes.set_xlim(TRANSFORMS[kind].forward(np.array(ends)))
    assert [x.get_text() for x in axes.get_xticklabels()] == labels


def regression(reach):
    """Two means whose standard errors are 0.1, simulated within that `reach` of zero."""
    rng = np.random.default_rng(1)
    points, y = rng.uniform(-reach, reach, (300, 2)), rng.normal(size=(100, 1, 2))
    ll = -np.sum((y - y.mean(axis=0) - points) ** 2, axis=2) / 2 + rng.normal(0, 1e-3, (100, 300))
    return sbi.simll(ll, points, names=["a", "b"])


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
def test_a_closed_region_is_not_clipped_however_narrow_the_design():
    inside = sbi.ci(regression(0.08), case="iid").region("a", "b")["pvalue"] > 0.05
    assert inside.any() and not (inside[[0, -1]].any() or inside[:, [0, -1]].any())


def test_a_robust_region_that_runs_out_of_its_points_has_a_caution():
    narrow, wide = (sbi.ht(regression(x), [0, 0], case="iid", method="robust") for x in (0.15, 0.5))
    wide.region("a", "b")
    for draw in (lambda: narrow.region("a", "b"), lambda: narrow.plot("region")):
        with pytest.warns(sbi.doubts.ExtrapolationWarning, match="range of a and b"):
            draw()


@pytest.mark.parametrize("kind", ["fit", "region"])
def test_the_truth_is_marked_on_the_estimation_scale(kind):
    s = regression(0.5)
    s = sbi.simll(s.ll, s.params, names=s.names, transform={"a": "log"})
    lines = sbi.ci(s).plot(kind, truth={"b": 0.1, "a": 1.2}).axes[0].lines
    assert [x.get_xdata()[0] for x in lines if x.get_label() == "true value"] == [np.log(1.2)]
