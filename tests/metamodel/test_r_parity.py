import warnings

import numpy as np
import pytest
from recorded import R_CASES, VIGNETTE, assert_matches, cases, simulations

import sbi_meta as sbi

CASES = [
    pytest.param(folder, case, id=f"{folder.name}-{i}-{case['call']}")
    for folder in (R_CASES, VIGNETTE)
    for i, case in enumerate(cases(folder))
]


@pytest.mark.parametrize(("folder", "case"), CASES)
def test_matches_r(folder, case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = getattr(sbi, case["call"])(
            simulations(folder / case["input"]), **case["arguments"]
        )
    ours, theirs = result.to_dict(), dict(case["result"])

    if case["arguments"].get("test") == "moments":
        tests = theirs.pop("Hypothesis_Tests")
        pvalues = tests["pvalue"] if isinstance(tests, dict) else [t["pvalue"] for t in tests]
        monte_carlo_error = theirs.pop("pvalue_numerical_error_size")
        np.testing.assert_allclose(result.pvalue, pvalues, rtol=0, atol=4 * monte_carlo_error)
    if case["call"] == "optDesign":
        # R stops its search early; what depends on the point inherits that error.
        assert ours["logSTV"] <= theirs["logSTV"] + 1e-9
        for name in ("par", "wadj_new", "logSTV_for_comp"):
            if name in theirs:
                assert ours[name] == pytest.approx(theirs.pop(name), abs=1e-3), name
    assert_matches(ours, theirs)

    # R says nothing of a fit that opens upward.
    kinds = {w.message.kind for w in caught} - {"no_maximum"}
    assert kinds == set(case["warnings"])
    assert kinds <= {doubt.kind for doubt in result.doubts}
