"""Comparisons, tests and reports of fits, against least squares."""

import re
import shutil
import subprocess
import warnings
from dataclasses import replace

import markdown_it
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.cli import main
from sbi_meta.core.digits import rounded

pytestmark = pytest.mark.filterwarnings("error")
T = np.linspace(-1, 1, 40)
Y = 1 + 0.55 * T + np.random.default_rng(4).normal(size=40)
SLOPE = T @ Y / (T @ T)
EXACT = SLOPE**2 * (T @ T)  # The likelihood ratio statistic for a slope of 0


class Line:
    def __init__(self, y=Y, noise=0.0, **defaults):
        self.y, self.noise, self.defaults = y, noise, {"a": 0.0, "b": 0.0} | defaults

    def __call__(self, params, rng):
        p, n = self.defaults | params, len(self.y)
        return -0.5 * (self.y - p["a"] - p["b"] * T[:n]) ** 2 + rng.normal(0, self.noise, n)


def fitted(f, start, **options):
    return sbi.infer(f, start, **{"method": "profile", "rng": 1, "workers": 1} | options)


@pytest.fixture(scope="module")
def level():
    return fitted(Line(noise=0.02), {"a": 1.0})


@pytest.fixture(scope="module")
def trend():
    return fitted(Line(noise=0.02), {"a": 1.0, "b": 1.0}, rng=2)


def test_aic_and_the_likelihood_ratio_are_those_of_least_squares(level, trend):
    found = sbi.compare({"level": level, "trend": trend})
    table, rss = found.to_frame(), np.sum((Y - Y.mean()) ** 2)
    assert (np.abs(table["aic"] - [rss + 2, rss - EXACT + 4]) < 4 * table["aic_se"]).all()
    assert found.best == "trend" and table.loc["trend", "parameters"] == 2
    test = sbi.lr_test(level, trend)
    assert abs(test.statistic - EXACT) < 4 * test.statistic_se < 0.5
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1)) and not test.on_bound
    figure, (left, right) = pyplot.subplots(1, 2)
    assert found.plot(ax=left) is test.plot(ax=right) is figure
    assert [x.get_text() for x in left.get_yticklabels()] == ["level", "trend"]


def test_a_null_on_a_bound_has_the_mixed_law(level):
    warnings.simplefilter("ignore", sbi.doubts.ImpreciseWarning)  # The p-value is near 0.05.
    positive = fitted(Line(), {"a": 1.0, "b": 1.0}, transform={"b": "log"})
    for null in level, fitted(Line(b=1e-10), {"a": 1.0}):
        test = sbi.lr_test(null, positive)
        assert test.on_bound and test.pvalue == pytest.approx(stats.norm.sf(test.statistic**0.5))
        assert sbi.lr_test(null, positive, on_bound=False).pvalue == pytest.approx(2 * test.pvalue)
    assert not sbi.lr_test(fitted(Line(b=0.01), {"a": 1.0}), positive).on_bound
    with pytest.raises(ValueError, match="outside the alternative's range"):
        sbi.lr_test(fitted(Line(b=-1.0), {"a": 1.0}), positive)


def test_noise_that_could_change_the_answer_is_named(level, trend):
    rough = replace(trend, loglik_se=2.0)
    with pytest.warns(sbi.doubts.ImpreciseWarning, match="could change the ranking"):
        sbi.compare({"level": level, "trend": rough})
    with pytest.warns(sbi.doubts.ImpreciseWarning, match="either side of 0.05"):
        sbi.lr_test(level, rough)
    with pytest.warns(sbi.doubts.NotSettledWarning, match="missed its maximum"):
        assert sbi.lr_test(level, replace(trend, loglik=level.loglik - 1)).pvalue == 1


def test_fits_of_other_data_or_not_nested_are_refused(level, trend):
    with pytest.raises(ValueError, match=r"different data \(40 and 39 observations\)"):
        sbi.compare({"all": level, "short": fitted(Line(Y[:-1]), {"a": 1.0})})
    with pytest.raises(ValueError, match="smaller model first"):
        sbi.lr_test(trend, level)
    with pytest.raises(ValueError, match="c is fixed at 1 in the null, but at 2"):
        sbi.lr_test(fitted(Line(c=1), {"a": 1.0}), fitted(Line(c=2), {"a": 1.0, "b": 1.0}))


def test_a_saved_fit_of_a_model_knows_its_data(tmp_path, capsys):
    for name, y in {"raw": Y, "same": Y.copy(), "doubled": 2 * Y}.items():
        f = pm.loglik_simulator(pm.linear_gaussian(y[:10], dim=1), 50)
        with pytest.warns(sbi.doubts.Doubt):
            fitted(f, {"theta": 0.1}, budget=56, time_limit=1e-9).save(tmp_path / f"{name}.npz")
    raw, same, doubled = (str(tmp_path / f"{x}.npz") for x in ("raw", "same", "doubled"))
    assert main(["compare", raw, same]) == 0 and "delta AIC" in capsys.readouterr().out
    assert main(["compare", raw, doubled]) == 2 and "different data" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("method", ["profile", "metamodel"])
def test_a_fit_s_own_test_has_a_statistic_and_its_error(method):
    def uncoupled(params, rng):
        return Line(noise=0.05)(
            params, np.random.default_rng(rng.integers(2**30) + hash(params["b"]) % 2**30)
        )

    fits = [fitted(uncoupled, {"b": 1.0}, method=method, case="iid", rng=k) for k in range(6)]
    tests = [fit.test({"b": 0.0}) for fit in fits]
    found, errors = np.array([(x.statistic[0], x.statistic_se[0]) for x in tests]).T
    assert tests[0].pvalue[0] == pytest.approx(stats.chi2.sf(found[0], 1))
    least, most = np.sqrt(stats.chi2.ppf([0.001, 0.999], 5) / 5)
    assert least < found.std(ddof=1) / errors.mean() < most
    if method == "profile":
        assert abs(found.mean() - EXACT) < 4 * errors.mean() / np.sqrt(6)
    assert "statistic" in str(tests[0]) and "statistic_se" in tests[0].to_frame()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (11.2285, 0.38, "11.2"),
        (2.12844, 0.0058, "2.128"),
        (12345.6, 230, "12300"),
        (-0.00432, 0.03, "-0.004"),
        (3.14159e-7, 2e-9, "3.14e-7"),
        (0.99962, 0.01, "0.9996"),  # Not on the bound
        (1.0, np.nan, "1"),
        (-np.inf, 0.0, "-inf"),
    ],
)
def test_a_number_ends_at_its_error_s_first_digit(value, error, text):
    assert rounded(value, error, avoid=(0, 1)) == text


NAMES = [r"[a]_1 & $b$ | *c* #2 50% \end{tabular}~^<i>`x`", "β₀--é--東京"]


@pytest.fixture(scope="module")
def awkward():
    def f(params, rng):
        return Line()({"a": 1e9 * params[NAMES[0]], "b": params[NAMES[1]]}, rng)

    start, ranges = dict(zip(NAMES, [1e-9, 0.1], strict=True)), {NAMES[1]: (-2, SLOPE + 0.1)}
    return fitted(f, start, transform=ranges, level=[0.9, 0.95])


def test_a_markdown_report_keeps_names_as_text_and_marks_a_bound(awkward):
    text = awkward.report()
    tokens = markdown_it.MarkdownIt().enable("table").parse(text)
    cells = [x.children for x in tokens if x.type == "inline"]
    assert all(part.type == "text" for cell in cells for part in cell)
    words = ["".join(part.content for part in cell) for cell in cells]
    assert words[5] == NAMES[0] and words[10] == NAMES[1] and words[13].endswith("†)")
    lower, upper = map(float, words[8].strip("()").split(","))
    exact = 1e-9 * (Y.mean() + 1.96 * np.array([-1, 1]) / np.sqrt(40))
    np.testing.assert_allclose([lower, upper], exact, atol=0.02 * np.ptp(exact))
    assert f"{awkward.budget:,} simulated log-likelihoods" in text and "likelihood ratio" in text
    assert not re.search("particle|metamodel|global|robust", text)


def test_the_methods_are_those_of_the_fit():
    with warnings.catch_warnings(action="ignore", category=sbi.doubts.Doubt):
        fit = fitted(Line(noise=0.02, b=0.5), {"a": (0, 2)}, method="metamodel", case="iid")
    text = replace(fit, doubts=(sbi.doubts.Doubt("Take care."),)).report()
    assert text.endswith("Caution: Take care.\n")
    assert "polynomial metamodel" in text and "Held fixed: b = 0.5." in text
    assert "global search found one maximum" in text and "likelihood ratio" not in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(awkward, tmp_path):
    text = awkward.report("latex")
    assert text.isascii() and r"\times 10^{-" in text and r"$\beta$" in text
    whole = rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}"
    (tmp_path / "paper.tex").write_text(whole)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout.decode()[-800:]
