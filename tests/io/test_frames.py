"""Files that pandas, NumPy and spreadsheets write give what the CSV gives."""

import gzip
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi

pytestmark = pytest.mark.filterwarnings("error")

Y = [3.0, np.nan, 0.125, np.nan, 1234.5]
DAYS = pd.date_range("2020-01-06", periods=5, freq="7D")
SERIES = pd.DataFrame({"date": DAYS, "cases": Y}).drop(3)
LONG = pd.concat([SERIES.assign(town="Bath"), SERIES.assign(town="Ely", cases=1.0)])[::-1]
NEEDS = {"excel": "openpyxl", "parquet": "pyarrow", "feather": "pyarrow", "stata": "pandas"}


def saved(frame, kind, **options):
    pytest.importorskip(NEEDS[kind])
    file = io.BytesIO()
    getattr(frame, f"to_{kind}")(file, **options)
    return io.BytesIO(file.getvalue())


def assert_expected(file, **options):
    found = sbi.read_observations(file, gaps="missing", row_order="date", **options)
    np.testing.assert_array_equal(list(found.values()), [Y])
    np.testing.assert_array_equal(found.dates, DAYS)


@pytest.mark.parametrize("kind", NEEDS)
def test_series_long_tables_and_simulations_in_each_format(kind):
    assert_expected(saved(SERIES, kind))
    assert_expected(saved(SERIES.set_index("date"), kind))
    assert_expected(io.BytesIO(gzip.compress(saved(SERIES, kind).read())))
    assert_expected(saved(LONG.astype({"town": "category"}), kind), unit="Bath")
    s = sbi.read(saved(pd.DataFrame({"a": [1.5, 2.5], "ll_1": [-1, -2], "ll_2": [-3, -4]}), kind))
    assert (s.names, s.ll.tolist()) == (("a",), [[-1, -2], [-3, -4]])


def test_periods_and_two_levels_of_headings():
    frame = SERIES.set_index("date")
    assert_expected(saved(frame.to_period("W"), "parquet"))
    frame.columns = pd.MultiIndex.from_tuples([("Close", "AAPL")])
    for kind in "parquet", "excel":
        assert_expected(saved(frame, kind), columns="Close")


def test_a_sheet_may_have_a_title_and_a_margin_and_is_chosen_by_name():
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.load_workbook(saved(SERIES, "excel", index=False, startrow=3, startcol=1))
    book.active["A1"] = "Weekly cases, 2020"
    book.create_sheet("empty")

    def file():
        book.save(copy := io.BytesIO())
        return io.BytesIO(copy.getvalue())

    book.create_sheet("notes")["A1"] = "Provisional"
    assert_expected(file())
    book["notes"]["A2"] = 2020
    with pytest.raises(ValueError, match=r"Sheet1, notes.*--sheet"):
        assert_expected(file())
    assert_expected(file(), sheet="Sheet1")
    book.active["C7"] = "#DIV/0!"
    with pytest.raises(ValueError, match="line 7: '#DIV/0!'"):
        assert_expected(file(), sheet="Sheet1")
    book.active["XFD1048576"] = 1
    with pytest.raises(ValueError, match="over the limit"):
        assert_expected(file(), sheet="Sheet1")


def test_numbers_stored_as_text_beside_true_numbers():
    def observed(*y, **options):
        file = saved(pd.DataFrame({"y": y}), "excel", index=False)
        return sbi.read_observations(file, **options)["y"].tolist()

    assert observed(900, 1.125, 2.375) == [900, 1.125, 2.375]
    with pytest.raises(ValueError, match=r"line 3.*'1\.400'.*--decimal"):
        observed(900, "1.400", 1.125)
    assert observed(900, "1.400", 1.125, decimal="comma") == [900, 1400, 1.125]
    assert observed("1.234,5", "0,25", 1.125) == [1234.5, 0.25, 1.125]


def test_an_old_workbook_is_read_without_a_word_on_standard_output(capfd):
    pytest.importorskip("xlrd")
    whole = (Path(__file__).parent / "published" / "weekly.xls").read_bytes()
    assert_expected(io.BytesIO(whole + bytes(7)))
    assert not capfd.readouterr().out


def npy(array):
    np.save(file := io.BytesIO(), array)
    return io.BytesIO(file.getvalue())


def test_numpy_arrays():
    np.testing.assert_array_equal(sbi.read_observations(npy(Y))["V1"], Y)
    matrix = np.array([[1, 7], [8, 5], [3, 9], [4, 6]], order="F")
    assert (
        np.transpose(list(sbi.read_observations(npy(matrix)).values())).tolist() == matrix.tolist()
    )
    assert_expected(npy(SERIES.to_records(index=False)))
    assert sbi.read(npy(matrix), params=npy([0.1, 0.2])).ll.tolist() == matrix.tolist()
    for wrong in np.ones((2, 2, 2)), np.array([{}]), np.ones(2, complex), np.float64(1), []:
        with pytest.raises(ValueError, match="the stream"):
            sbi.read_observations(npy(wrong))


@pytest.mark.parametrize("kind", ["excel", "parquet", "feather"])
def test_a_missing_extra_names_its_install_command(kind, monkeypatch):
    file = saved(SERIES, kind)
    for module in "openpyxl", "pyarrow", "pyarrow.parquet":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[formats\]"'):
        sbi.read_observations(file)


def test_a_pattern_is_expanded_where_the_shell_did_not(tmp_path):
    for job in 2, 1:
        sbi.simll([[-job]], [job]).save(tmp_path / f"job-{job}.csv.gz")
    assert sbi.read(tmp_path / "job-*.csv.gz").ll.tolist() == [[-1, -2]]
    with pytest.raises(FileNotFoundError, match="none-"):
        sbi.read(tmp_path / "none-*.csv")


def test_only_rdatas_public_modules_are_imported():
    for path in Path(sbi.__file__).parent.rglob("*.py"):
        for line in path.read_text(encoding="utf-8").splitlines():
            assert not (line.startswith("from rdata") and "._" in line), path


@pytest.mark.parametrize("kind", ["parquet", "feather", "excel"])
def test_a_small_table_may_not_unpack_to_a_huge_one(kind, monkeypatch):
    monkeypatch.setattr(sbi.limits, "EXPANSION_FREE_BYTES", 10**5)
    if kind == "excel":
        file = saved(SERIES, kind, startrow=10**5)
    else:
        file = saved(pd.DataFrame({"y": np.zeros(10**6)}), kind, compression="zstd")
    with pytest.raises(ValueError, match=r"^the stream is over the limit"):
        sbi.read_observations(file)
