"""Each arrangement of simulations in a table, joined files, and the command line's options."""

import argparse
import gzip
import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.cli import inputs
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")

LL = np.random.default_rng(1).normal(size=(12, 4))
THETA = [0.5, 1.5, 1.5, 0.25]  # Two simulations share a point.
WIDE = pd.DataFrame({"theta": THETA} | {f"ll_{k + 1}": row for k, row in enumerate(LL)})
LONG = pd.DataFrame(
    [(m + 1, THETA[m], k + 1, LL[k, m]) for m in range(4) for k in range(12)],
    columns=["sim", "theta", "piece", "ll"],
)


def csv(*frames, index=False, **options):
    return io.StringIO("".join(pd.DataFrame(f).to_csv(index=index, **options) for f in frames))


def assert_expected(s):
    np.testing.assert_array_equal(s.ll, LL)
    assert s.design["theta"].tolist() == THETA and s.names == ("theta",)


@pytest.mark.parametrize(
    "frames",
    [
        [WIDE[sorted(WIDE)]],
        [WIDE.assign(seed=[7, 8, 9, 3], host=list("abcd"), loglik=LL.sum(axis=0))],
        [WIDE.assign(finished="2024-01-31 10:00")],
        [WIDE.rename(columns=lambda name: name.replace("ll_", "V"))],
        [LONG],
        [LONG.drop(columns="sim")],
        [LONG.sort_values(["piece", "sim"], ascending=[False, True])],
        [LONG.assign(piece=[f"ll_{k}" for k in LONG.piece]).sort_values(["sim", "piece"])],
        [LONG.assign(piece=[f"{k + 12}/01/2010" for k in LONG.piece])],
        [LONG.rename(columns={"ll": "Cond.LogLik", "piece": "time", "sim": "Replicate"})],
        [LONG[:24], LONG[24:].assign(sim=LONG.sim - 2)],
        [LONG[:17], LONG[17:]],
    ],
)
def test_wide_and_long_tables(frames):
    assert_expected(sbi.read(csv(*frames)))


@pytest.mark.parametrize("matrix", [LL, LL.T])
@pytest.mark.parametrize("style", [{}, {"header": False}, {"index": True}])
def test_a_matrix_either_way_round(matrix, style):
    assert_expected(sbi.read(csv(matrix, **style), params=csv({"theta": THETA})))


def test_parameters_in_a_second_file_fit_any_layout():
    for frame in WIDE, LONG:
        assert_expected(sbi.read(csv(frame.drop(columns="theta")), params=csv({"theta": THETA})))
    assert_expected(sbi.read(csv(LL), params=io.StringIO("0.5 1.5 1.5 0.25\n")))


def test_a_square_matrix_needs_its_direction():
    with pytest.raises(ValueError, match=r"square.*--simulations-in"):
        sbi.read(csv(LL[:4]), params=csv({"theta": THETA}))
    for direction, expected in ("columns", LL[:4]), ("rows", LL[:4].T):
        s = sbi.read(csv(LL[:4]), params=csv({"theta": THETA}), simulations_in=direction)
        np.testing.assert_array_equal(s.ll, expected)


def test_totals_and_weights():
    s = sbi.read(csv({"log(theta)": THETA, "Weights": [1, 2, 3, 4], "logLik": LL[0]}))
    assert (s.transforms, s.weights.tolist()) == ({"theta": "log"}, [1, 2, 3, 4])
    np.testing.assert_array_equal(s.ll, LL[:1])


@pytest.mark.parametrize(
    ("frame", "flag", "options"),
    [
        (LONG.rename(columns={"piece": "k"}), "--piece-column k", {"piece_column": "k"}),
        (LONG.assign(y=np.arange(48) / 7), "--param-column", {"param_columns": "theta"}),
    ],
)
def test_unknown_columns_in_a_long_table(frame, flag, options):
    with pytest.raises(ValueError, match=flag):
        sbi.read(csv(frame))
    assert_expected(sbi.read(csv(frame), **options))


@pytest.mark.parametrize(
    ("frames", "points", "message"),
    [
        ([LONG[:-1]], None, "line 38: this simulation has 11 of the 12"),
        ([pd.concat([LONG, LONG[:1]])], None, "line 50 repeats a piece"),
        ([LONG.drop(columns="piece")], None, "several rows for one sim"),
        ([WIDE.drop(columns="ll_5")], None, "ll_6 after ll_4"),
        ([WIDE.assign(theta=[1, np.nan, 2, 3])], None, "line 3: theta is missing"),
        ([LL], None, "--params"),
        ([LL], THETA[:3], "12 rows and 4 columns, but there are 3 points"),
        ([WIDE], THETA, "has its own parameters"),
        ([WIDE.rename(columns=lambda name: name.replace("ll_", "V"))], THETA, "unlike the others"),
    ],
)
def test_what_does_not_fit_is_refused(frames, points, message):
    with pytest.raises(ValueError, match=message):
        sbi.read(csv(*frames), params=points and csv({"theta": points}))


def test_stacked_matrices_are_not_taken_for_more_pieces():
    with pytest.raises(ValueError, match="several matrices"):
        sbi.read(csv(LL, LL - 1, index=True), params=csv({"theta": THETA}))


def test_pooled_groups_are_reported():
    with pytest.warns(ReadingWarning, match=r"model \(a, b\)"):
        sbi.read(csv(WIDE.assign(model=list("aabb"))))


def test_files_of_different_formats_join_by_name(tmp_path):
    sbi.simll(LL[:, :2], {"a": [1, 2], "b": [5, 6]}, [2, 3]).save(tmp_path / "1.npz")
    sbi.simll(LL[:, 2:], {"B": [7, 8], "A": [3, 4]}, [4, 5]).save(tmp_path / "2.csv.gz")
    s = sbi.read(sorted(tmp_path.iterdir()))
    np.testing.assert_array_equal(s.ll, LL)
    assert s.params.T.tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]
    assert (s.names, s.weights.tolist()) == (("a", "b"), [2, 3, 4, 5])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (WIDE.drop(columns="ll_12"), "11 pieces"),
        (WIDE.rename(columns={"theta": "log(theta)"}), "same scales"),
        (WIDE.drop(columns="theta"), r"\(none\)"),
        (WIDE[1:], "its own seed"),
    ],
)
def test_files_that_do_not_fit_are_not_joined(second, message):
    with pytest.raises(ValueError, match=message):
        sbi.read([csv(WIDE), csv(second)])


def test_doubtful_joins_are_reported():
    with pytest.warns(ReadingWarning, match="relative precision"):
        sbi.read([csv(WIDE[:2]), csv(WIDE[2:].assign(weight=100))])
    with pytest.warns(ReadingWarning, match=r"1 simulation\(s\)"):
        sbi.read([csv(WIDE[:2]), csv(WIDE[1:])])


def test_command_line_joins_standard_input_and_files(tmp_path, monkeypatch):
    piped = gzip.compress(WIDE[:2].to_csv().encode())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(piped)))
    WIDE[2:].to_csv(tmp_path / "rest.txt", sep="\t")
    parser = argparse.ArgumentParser()
    inputs.add_simulation_arguments(parser)
    assert_expected(inputs.load_simulations(parser.parse_args(["-", str(tmp_path / "rest.txt")])))


def test_command_line_asks_which_column(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("date,Open,Close\n2010-01-04,1.5,2.5\n2010-01-05,3.5,4.5\n")
    parser = argparse.ArgumentParser()
    parser.add_argument("data")
    inputs.add_observation_options(parser)

    def load(*options):
        args = parser.parse_args([str(path), *options])
        return inputs.check_width(inputs.observed_table(args).series(), args, 1)

    with pytest.raises(ValueError, match=r"Open, Close.*needs 1.*--column"):
        load()
    with pytest.raises(ValueError, match="did you mean 'Close'"):
        load("--column", "Clos")
    assert load("--column", "close")["Close"].tolist() == [2.5, 4.5]
    assert load("--column", "2")["Open"].tolist() == [1.5, 3.5]


def test_command_line_takes_codes_for_missing_values(tmp_path):
    (path := tmp_path / "returns.csv").write_text("y\n1.5\n-99.99\n-999\n")
    parser = argparse.ArgumentParser()
    parser.add_argument("data")
    inputs.add_observation_options(parser)
    args = parser.parse_args([str(path), "--missing", "-99.99", "--missing", "-999"])
    np.testing.assert_equal(inputs.observed_table(args).series()["y"], [1.5, np.nan, np.nan])
