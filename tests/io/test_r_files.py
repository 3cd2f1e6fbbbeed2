"""Files that R wrote, and files written for R."""

from pathlib import Path

import numpy as np
import pytest
from rdata.parser import RObjectType, parse_file
from recorded import R_CASES, REFERENCE, VIGNETTE, assert_matches, cases, simulations

import sbi_meta as sbi

FILES = REFERENCE / "files"
SAVED = Path(__file__).parent / "saved_by_r"
RATES = FILES / "gamma_poisson_params.csv"

# As in saved_by_r/make.R.
LL = -np.arange(1, 13).reshape(4, 3).T / 8
LL[1, 2], LL[2, 3] = -np.inf, np.nan
THETA = [0.5, 1.5, 2.5, 3.5]


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.parametrize(
    ("file", "options", "recorded"),
    [
        ("volatility_2d.rds", {}, "volatility_2d.csv"),
        ("gamma_poisson.RData", {}, "gamma_poisson.csv"),
        ("gamma_poisson.RData", {"object": "s"}, "gamma_poisson.csv"),
        ("gamma_poisson.RData", {"object": "llest", "params": "sims_at"}, "gamma_poisson.csv"),
        ("gamma_poisson.RData", {"params": RATES}, "gamma_poisson.csv"),
        ("gamma_poisson_matrix.csv", {"params": RATES}, "gamma_poisson.csv"),
        ("gamma_poisson_matrix_csv2.csv", {"params": RATES}, "gamma_poisson.csv"),
    ],
)
def test_reference_files_give_the_results_recorded_in_r(file, options, recorded):
    s = sbi.read(FILES / file, **options)
    expected = simulations(R_CASES / recorded)
    np.testing.assert_array_equal(s.ll, expected.ll)
    np.testing.assert_allclose(s.params, expected.params, rtol=1e-15)
    calls = [
        case
        for case in cases(R_CASES)
        if case["input"] == recorded
        and case["call"] in ("ht", "ci")
        and case["arguments"].get("test") != "moments"
    ]
    assert calls
    for case in calls:
        result = getattr(sbi, case["call"])(s, **case["arguments"])
        assert_matches(result.to_dict(), case["result"])


@pytest.mark.parametrize(
    "path",
    [
        *sorted(R_CASES.glob("*.csv")),
        VIGNETTE / "single_point.csv",
        VIGNETTE / "volatility_joint.csv.gz",
    ],
    ids=lambda path: path.name,
)
def test_recorded_inputs_read_as_numpy_reads_them(path):
    s, expected = sbi.read(path), simulations(path)
    np.testing.assert_array_equal(s.ll, expected.ll)
    np.testing.assert_array_equal(s.params, expected.params)
    assert s.labels == s.names == expected.names


@pytest.mark.parametrize(
    ("file", "options"),
    [
        *[(f"{name}.rds", {}) for name in ("xz", "bzip2", "ascii", "plain_version_2", "list")],
        *[(name, {}) for name in ("wide.csv", "long.txt", "long_csv2.csv")],
        *[("workspace.RData", {"object": name}) for name in ("first", "wide", "long")],
        ("workspace.RData", {"object": "ll", "params": "theta"}),
        ("matrix.rds", {"params": SAVED / "theta.rds"}),
        ("matrix.txt", {"params": SAVED / "theta.rds"}),
        ("matrix_no_header.txt", {"params": SAVED / "theta.rds"}),
    ],
)
def test_each_way_of_saving_in_r(file, options):
    s = sbi.read(SAVED / file, **options)
    np.testing.assert_array_equal(s.ll, LL)
    assert s.design["theta"].tolist() == THETA


def test_weights_and_integer_sequences():
    s = sbi.read(SAVED / "workspace.RData", object="second")
    assert s.weights.tolist() == s.params[:, 0].tolist() == [1, 2, 3, 4]


def test_several_objects_need_a_name():
    with pytest.raises(ValueError, match=r"first, second.*--object"):
        sbi.read(SAVED / "workspace.RData")
    with pytest.raises(ValueError, match="did you mean 'second'"):
        sbi.read(SAVED / "workspace.RData", object="secnd")
    with pytest.raises(ValueError, match=r"did you mean 'theta'.*--params"):
        sbi.read(SAVED / "workspace.RData", object="ll", params="thta")


def test_observations_from_a_data_frame():
    with pytest.warns(sbi.io.ReadingWarning, match="reversed"):
        columns = sbi.read_observations(SAVED / "returns.rds")
    np.testing.assert_equal(columns, {"r": np.array([1.5, np.nan, 3.5])})


def structure(node):
    """An R object as plain values, leaving out the attribute that holds our format's version."""
    node = node.referenced_object or node
    if node.info.type is RObjectType.LIST:
        tag, (first, rest) = structure(node.tag), node.value
        ours = "sbi_meta_format" in str(tag)
        return structure(rest) if ours else (tag, structure(first), structure(rest))
    value = node.value
    if isinstance(value, np.ndarray):
        value = value.tolist()
    elif isinstance(value, list):
        value = list(map(structure, value))
    elif node.info.type is RObjectType.SYM:
        value = value.value
    return node.info.type, node.info.object, value, node.attributes and structure(node.attributes)


def test_written_rds_has_the_structure_of_the_one_r_wrote(tmp_path):
    sbi.read(R_CASES / "volatility_2d.csv").save(tmp_path / "s.rds")
    ours, theirs = parse_file(tmp_path / "s.rds"), parse_file(FILES / "volatility_2d.rds")
    assert structure(ours.object) == structure(theirs.object)
