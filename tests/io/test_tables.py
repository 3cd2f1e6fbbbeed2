"""Text as people save it gives what clean text gives, or an error that names the option."""

import gzip
import io
import itertools
import re
import subprocess
import sys

import numpy as np
import pytest

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning
from sbi_meta.io.text import decoding
from sbi_meta.io.text import table as text_table
from sbi_meta.io.text.dialect import Dialect
from sbi_meta.times.table.cells import number
from sbi_meta.times.table.options import Options

pytestmark = pytest.mark.filterwarnings("error")

SIMULATIONS = "theta,ll_1,ll_2\n0.5,-1.25,-Inf\n1.5,NA,-2.5\n2.5,-0.001,-3\n3.5,-4.75,-1.5\n"
OBSERVATIONS = "date,y\n2010-01-04,-1.25\n2010-01-05,NA\n2010-01-13,-Inf\n2010-02-01,0.001\n"


def each_line(change):
    return lambda t: "".join(change(k, line) + "\n" for k, line in enumerate(t.splitlines()))


def in_middle(insert):
    return lambda t: each_line(lambda k, line: insert(t.split("\n")[0]) * (k == 3) + line)(t)


FORMS = {
    "clean": str,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda t: ("\ufeff" + t).encode("utf-16-be"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-le"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "Windows-1252": lambda t: ("Données d\u2019été\n" + t).encode("cp1252"),
    "Shift JIS": lambda t: ("結果\n" + t).encode("shift_jis"),
    "carriage returns": lambda t: t.replace("\n", "\r"),
    "doubled line ends": lambda t: t.replace("\n", "\r\r\n"),
    "gzip": lambda t: gzip.compress(t.encode("utf-16")),
    "semicolons": lambda t: t.replace(",", ";"),
    "tabs": lambda t: t.replace(",", "\t"),
    "spaces": lambda t: t.replace(",", " "),
    "aligned": each_line(lambda k, line: "".join(c.rjust(12) for c in line.split(","))),
    "padded": lambda t: t.replace(",", " , "),
    "declared delimiter": lambda t: "sep=;\n" + t.replace(",", ";"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": lambda t: t.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": lambda t: t.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "all quoted": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t),
    "write.csv": each_line(lambda k, line: f'"{k or ""}",{line}'),
    "write.table": each_line(lambda k, line: f'"{k}" ' * (k > 0) + line.replace(",", " ")),
    "pandas index": each_line(lambda k, line: f"{k - 1 if k else ''},{line}".replace("NA", "")),
    "upper case": str.upper,
    "lower case": str.lower,
    "other spellings": lambda t: t.replace("NA", "#N/A").replace("0.001", "1.0D-03"),
    "typeset minus": lambda t: t.replace(",-", ",\N{MINUS SIGN}"),
    "title": lambda t: "Results, run 3\n\n" + t,
    "padded title": lambda t: "Report,2024\nExported,2024-01-31\n" + t,
    "settings above the header": lambda t: "Seed,42\nParticles,100\n" + t,
    "comments": lambda t: "# seed 1\n" + in_middle(lambda header: "# half way\n")(t),
    "commented header": lambda t: "# " + t,
    "empty rows": lambda t: "\n" + in_middle(lambda header: "\n,,\n  \n")(t) + ",,\n\n",
    "trailing delimiter": each_line(lambda k, line: line + ","),
    "trailing delimiter below the header": each_line(lambda k, line: line + "," * (k > 0)),
    "margin": each_line(lambda k, line: ",," + line),
    "repeated header": in_middle(lambda header: f"\ufeff{header}\n"),
    "repeated title": lambda t: "Job 1\n" + in_middle(lambda header: f"\nJob 2\n{header}\n")(t),
    "notes": each_line(lambda k, line: line + [",note", ',"two\nlines"', ",", ",", ","][k]),
}


def stream(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def observed(content, **options):
    return [x.tolist() for x in sbi.read_observations(stream(content), **options).values()]


@pytest.mark.parametrize("form", FORMS)
def test_simulations_in_each_form(form):
    s = sbi.read(stream(FORMS[form](SIMULATIONS)))
    np.testing.assert_array_equal(s.ll, [[-1.25, np.nan, -0.001, -4.75], [-np.inf, -2.5, -3, -1.5]])
    assert s.params.tolist() == [[0.5], [1.5], [2.5], [3.5]]
    assert s.names[0].lower() == "theta"


@pytest.mark.parametrize("form", FORMS)
def test_observations_in_each_form(form):
    ((name, y),) = sbi.read_observations(stream(FORMS[form](OBSERVATIONS))).items()
    np.testing.assert_array_equal(y, [-1.25, np.nan, -np.inf, 0.001])
    assert name.lower() == "y"


def test_a_guessed_code_page_is_reported_and_can_be_named():
    with pytest.warns(ReadingWarning, match="--encoding"):
        assert list(sbi.read_observations(stream("Zürich\n1\n".encode("cp1252")))) == ["Zürich"]
    columns = sbi.read_observations(stream("Łódź\n1\n".encode("cp1250")), encoding="cp1250")
    assert list(columns) == ["Łódź"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5\n2.5\n", [[1.5, 2.5]]),
        ("0\n1\n0\n", [[0, 1, 0]]),
        ("y\n1,5\n3,25\n", [[1.5, 3.25]]),
        ("-0,5\n3,25\n", [[-0.5, 3.25]]),
        ("a,b\n1,5\n3,25\n", [[1, 3], [5, 25]]),
        ('y\n1.5\n""\n2.5\n', [[1.5, np.nan, 2.5]]),
        ("NA\n2.5\n", [[np.nan, 2.5]]),
        ("NA,1.5\nNA,2.5\n", [[np.nan, np.nan], [1.5, 2.5]]),
        ("y\n1.5\n2.5\n\n\n", [[1.5, 2.5]]),
        ("y\n1.5\n\ny\n\n2.5\n", [[1.5, 2.5]]),
        ("y\n\n1\n\n2\n\n3\n\n4\n\n", [[1, 2, 3, 4]]),
        ("a;b\n1.234,5;2\n0,5;1 000\n", [[1234.5, 0.5], [2, 1000]]),
        ('a,b\n"1,234.5",2\n0.5,"1,000"\n', [[1234.5, 0.5], [2, 1000]]),
        (",0\n0,1.5\n1,2.5\n", [[1.5, 2.5]]),
        (",0\n2010-01-04,1.5\n2010-01-05,2.5\n", [[1.5, 2.5]]),
        ("0,1\n1.5,2.5\n3.5,4.5\n", [[1.5, 3.5], [2.5, 4.5]]),
        ("town,0,1\nA,1.5,2.5\nB,3.5,4.5\n", [[1.5, 3.5], [2.5, 4.5]]),
        ("2010-01-04,1.5\n2010-01-05,2.5\n", [[1.5, 2.5]]),
        ("20100104,1.5\n20100105,2.5\n", [[1.5, 2.5]]),
        ("time,y\n0.5,1.5\n0.75,2.5\n", [[1.5, 2.5]]),
        ("time,y\n3,1\n1,2\n2,3\n", [[3, 1, 2], [1, 2, 3]]),
        ("\uff11.\uff15\n2.5\n", [[1.5, 2.5]]),
    ],
)
def test_small_tables(content, expected):
    np.testing.assert_array_equal(observed(content), expected)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1,5\n3,25\n", {"decimal": "comma"}, [[1.5, 3.25]]),
        ("1,5\n3,25\n", {"delimiter": "comma"}, [[1, 3], [5, 25]]),
        ("a;b\n1.234;5\n987;6\n", {"decimal": ","}, [[1234, 987], [5, 6]]),
        ("a\tb\n1,234\t5\n987\t6\n", {"decimal": "."}, [[1234, 987], [5, 6]]),
        ("0\n1.5\n2.5\n", {"header": True}, [[1.5, 2.5]]),
        ("0\n1.5\n2.5\n", {"header": False}, [[0, 1.5, 2.5]]),
        ("d,y\n2010-01-02,2\n2010-01-03,3\n2010-01-01,1\n", {"row_order": "date"}, [[1, 2, 3]]),
        ("d,y\n01/02/2010,1\n02/01/2010,2\n", {"row_order": "file"}, [[1, 2]]),
        ("Run\nkappa 0.5\n1.5\n", {"skip_lines": 1}, [[1.5]]),
        ("a,a\n5,2\n3,4\n", {"columns": 2}, [[2, 4]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, options, expected):
    flag = "--" + next(iter(options)).replace("_", "-").replace("columns", "column")
    with pytest.raises(ValueError, match=flag):
        observed(content)
    np.testing.assert_array_equal(observed(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "skipped", "missing"),
    [
        ("y\n1\n\n2\n", [[1, 2]], [[1, np.nan, 2]]),
        ("y\n\n1\n2\n", [[1, 2]], [[np.nan, 1, 2]]),
        ("a,b\n5,2\n,\n3,4\n", [[5, 3], [2, 4]], [[5, np.nan, 3], [2, np.nan, 4]]),
    ],
)
def test_an_empty_row_that_could_be_an_observation_is_skipped_aloud(content, skipped, missing):
    with pytest.warns(ReadingWarning, match="--empty-rows missing"):
        np.testing.assert_array_equal(observed(content), skipped)
    np.testing.assert_array_equal(observed(content, empty_rows="skip"), skipped)
    np.testing.assert_array_equal(observed(content, empty_rows="missing"), missing)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y\n1.5\noops\n2.5\n", "line 3: 'oops'"),
        ("y\n#DIV/0!\n1.5\n2.5\n", "line 2: '#DIV/0!'"),
        ("y\n1.5x\n1.5\n2.5\n", "line 2: '1.5x'"),
        ("y\n1.5\n1_000\n", "line 3: '1_000'"),
        ("a,b\nabc,1.5\n1,2.5\n2,3.5\n", "line 2: 'abc'"),
        ("a,b\n0.5,0.5\n0.25,May-25\n0.5,2.5\n", "line 3: 'May-25'"),
        ("a,b\n2.5%,1\n3.5%,2\n", "line 2: '2.5%'"),
        ("a;b\n0.5;1.5\n0.25;2,647\n", "line 3: '2,647'"),
        ("a,b\n1.5,2\n3.5\n4.5,5\n", "line 3 has 1 cell"),
        ("a,b\n1.5\n3.5,1\n4.5,5\n", "line 2 has 1 cell"),
        ("a,b\n1.5,2\n3.5,4,5\n4.5,5\n", "line 3 has 3 cell"),
        ("a,b\n1.5,2\nb,a\n4.5,5\n5.5,6\n", "different headers"),
        ('y,note\n1.5,"a\n2.5,b\n', "never closed"),
        (",y\na,1.5\nb,2.5\nTotal,4\n", "line 4 is headed 'Total'"),
        ("date,y\n2010-01-04,1\n2010-01-05,2\n,3\n", "line 4: '' in column date is not a date"),
        ("date,y\n2010-01-04,\n", "every value of y is missing"),
        ("date,y\n2010-01-04,1,5\n2010-01-05,-0,25\n", "line 1 has 2 headings"),
        ("a,b\n", "no rows of numbers"),
        ("", "is empty"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        observed(content)


@pytest.mark.parametrize(
    "spelling",
    [
        *["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%Y%m%d"],
        "%d%m%Y",
        *["%d-%b-%y", "%d %B %Y", '"%b %d, %Y"', "%d%b%Y", "%Y-%m", "%b %Y", "%Y年%m月%d日"],
        *["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+01:00", "%m/%d/%Y %I:%M %p"],
    ],
)
def test_dates_are_set_aside_and_put_oldest_first(spelling):
    days = np.array(["1999-11-30", "1999-12-13", "2000-01-02", "2000-02-01"], "datetime64[s]")
    rows = [f"{day.item():{spelling}},{k}.5\n" for k, day in enumerate(days)]
    assert observed("Date,y\n" + "".join(rows)) == [[0.5, 1.5, 2.5, 3.5]]
    with pytest.warns(ReadingWarning, match="reversed"):
        assert observed("Date,y\n" + "".join(rows[::-1])) == [[0.5, 1.5, 2.5, 3.5]]
    assert observed("Date,y\n" + "".join(rows[::-1]), row_order="file") == [[3.5, 2.5, 1.5, 0.5]]


@pytest.mark.parametrize(
    "top",
    [
        "date,temp,flow\nyyyy-mm-dd,degC,m3/s",
        "date,temp,flow\n,K,cfs",
        "date,temp,flow\nday,mm,mm",
        "date,temp,flow\nUTC,degree_C,cumecs",
        "date,temp,flow\n20d,14n,14n",
        ",temp,flow\nunits,°C,l/s",
        "Gauge 7\ndate,temp,flow\nTS,Deg C,m/s\n,Avg,Tot",
        "# date,temp,flow\n# UTC,K,m3/s",
        "Time,local,summer\nUnits,degC,cfs\n\ndate,temp,flow",
    ],
)
def test_a_row_of_units_is_not_the_header(top):
    rows = [f"2020-01-{day:02},{day}.5,2.5\n" for day in range(1, 21)]
    joined = "".join([top, "\n", *rows[:10], top, "\n", *rows[10:]])
    found = sbi.read_observations(stream(joined))
    assert list(found) == ["temp", "flow"]
    assert found["temp"].tolist() == [day + 0.5 for day in range(1, 21)]


def test_units_below_one_heading_and_below_parameters():
    assert list(sbi.read_observations(stream("temp\ndegC\n1.5\n2.5\n"))) == ["temp"]
    assert sbi.read(stream("rate,ll\n1/day,nats\n0.5,-1.5\n0.7,-2.5\n")).names == ("rate",)


@pytest.mark.parametrize("top", ["rain,flow\ninches,cumecs", "Dose,Conc\nday,mg"])
def test_two_rows_that_could_each_be_the_header_are_pointed_out(top):
    content = top + "\n1,2.5\n2,4.5\n"
    with pytest.warns(ReadingWarning, match="line 2.*units of the line above.*--skip-lines"):
        assert observed(content)[-1] == [2.5, 4.5]
    assert observed(content, skip_lines=1)[-1] == [2.5, 4.5]


def test_a_title_as_wide_as_the_header_is_still_a_title():
    found = sbi.read_observations(stream("Country,Chad\nyear,count\n2001,5\n2002,3\n"))
    assert list(found) == ["count"] and found.times.tolist() == [2001, 2002]


@pytest.mark.parametrize("code", ["-99", "-99.99", "-999", "-9999", "-9999.9", "9999"])
def test_a_code_for_a_missing_value_is_pointed_out_and_never_guessed(code):
    content = f"week,y\n1,3.5\n2,{code}\n3,-1.5\n4,{code}\n"
    as_given = [[3.5, float(code), -1.5, float(code)]]
    with pytest.warns(ReadingWarning, match=f"Column y .* {code} in 2 cell.*--missing {code} "):
        assert observed(content) == as_given
    assert observed(content, missing="none") == as_given
    for named in float(code), code, [-7, code]:
        np.testing.assert_equal(observed(content, missing=named), [[3.5, np.nan, -1.5, np.nan]])


def test_codes_concern_only_the_values_that_are_read():
    assert observed("time,y\n998,1.5\n999,2.5\n", missing=999) == [[1.5, 2.5]]
    assert observed("town,week,y\nA,1,5\nA,2,7\nB,1,-999\nB,2,3\n", unit="A") == [[5, 7]]
    assert observed("y\n600\n850\n999\n700\n") == [[600, 850, 999, 700]]
    assert observed("y\n-997\n-999\n-1001\n") == [[-997, -999, -1001]]
    with pytest.warns(ReadingWarning, match="--missing -99.99 "):
        observed("y\n1.5\n-999\n-99.99\n", missing=-999)
    with pytest.raises(ValueError, match="missing is 'X'"):
        observed("y\n1.5\n", missing="X")


def test_a_code_among_simulations_and_in_single_precision():
    content = "a,ll_1,ll_2\n0.5,-1.5,-9999\n0.7,-2.5,-3.5\n"
    with pytest.warns(ReadingWarning, match="--missing -9999 "):
        sbi.read(stream(content))
    assert sbi.read(stream(content), missing=-9999).failed.tolist() == [True, False]
    np.save(file := io.BytesIO(), np.array([1.5, -99.99], np.float32))
    with pytest.warns(ReadingWarning, match="--missing -99.99 "):
        observed(file.getvalue())
    np.testing.assert_equal(observed(file.getvalue(), missing=-99.99), [[1.5, np.nan]])


def test_pyarrow_is_imported_only_once_it_pays_and_pandas_not_at_all():
    script = (
        "import io, sys, sbi_meta as sbi\n"
        "large = sbi.io.text.table.ARROW_FROM // 5\n"
        "for rows in 10, large, large:\n"
        "    sbi.read(io.StringIO('a,ll,host\\n' + '0.5,-1.25,node17\\n' * rows))\n"
        "    print('pyarrow' in sys.modules, 'pandas' in sys.modules)\n"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.splitlines() == ["False False", "False False", "True False"]


def test_a_repeated_date_is_reported():
    with pytest.warns(ReadingWarning, match="1 repeat"):
        observed("date,y\n" + "".join(f"2010-01-0{day},1.5\n" for day in (1, 2, 2, 3)))


def test_a_wide_file_without_a_header():
    values = np.random.default_rng(1).normal(size=(30, 720))
    file = io.StringIO()
    np.savetxt(file, values)
    np.testing.assert_array_equal(observed(file.getvalue()), values.T)


@pytest.fixture(params=[0, np.inf], ids=["pyarrow", "python"])
def converter(request, monkeypatch):
    """Chooses what converts plain numbers, whatever the file's size."""
    monkeypatch.setattr(text_table, "ARROW_FROM", request.param)


@pytest.fixture
def fast_blocks(monkeypatch, converter):
    """Sends small blocks down the fast path, and lists whether it took each."""
    taken, add, lines = [], text_table._Body.add_at_once, decoding.Text.lines

    def spy(body, block, line):
        taken.append(add(body, block, line))
        return taken[-1]

    monkeypatch.setattr(text_table._Body, "add_at_once", spy)
    monkeypatch.setattr(decoding.Text, "lines", lambda self, size=4000: lines(self, size))
    return taken


def at_once(block, decimal):
    """The table of two columns that the fast path makes, if it takes the block."""
    body = text_table._Body("block", Dialect(";", decimal, False, 2, 0, None, None, [], 0))
    return body.add_at_once(block, 1) and body.finished()


@pytest.mark.parametrize("form", ["clean", "decimal commas", "write.csv", "spaces", "UTF-16"])
def test_the_fast_path_rounds_as_python_does(fast_blocks, form):
    rng = np.random.default_rng(2)
    cells = list(map(repr, rng.integers(2**64, size=2000, dtype=np.uint64).view(float).tolist()))
    cells += [f"{x:.{rng.integers(30)}f}" for x in rng.normal(size=1984)]
    cells += ["-0.0", "0", "-Inf", "NaN", "1e999", "-1e999", "1e-999", "-1e-999", "5e-324", "+1"]
    cells += [".5", "5.", "1E+2", "9007199254740993", "2.2250738585072011e-308", "1" + "0" * 400]
    rows = [",".join(cells[k : k + 4]) + "\n" for k in range(0, len(cells), 4)]
    values = np.transpose(observed(FORMS[form]("a,b,c,d\n" + "".join(rows))))
    assert list(map(repr, values.ravel().tolist())) == [repr(float(cell)) for cell in cells]
    assert len(fast_blocks) > 5 and all(fast_blocks)


def test_the_fast_path_takes_only_what_is_a_number(fast_blocks):
    rng = np.random.default_rng(3)
    for size in rng.integers(1, 7, size=400):
        cell = "".join(rng.choice(list("1120.-+e"), size))
        content = f"a,b\n0.5,0.5\n0.5,{cell}\n0.5,0.5\n0.5,0.5\n"
        try:
            expected = np.nan if cell == "." else float(cell)
        except ValueError:
            with pytest.raises(ValueError, match="line 3"):
                observed(content)
        else:
            np.testing.assert_equal(observed(content)[1][1], expected)
    assert any(fast_blocks)


@pytest.mark.parametrize("decimal", ".,")
def test_the_fast_path_takes_no_cell_that_the_slow_one_reads_otherwise(converter, decimal):
    cells = ["".join(x) for n in range(4) for x in itertools.product('7.,-e "', repeat=n)]
    cells += [
        "7e+",
        "7e 7",
        "0x7",
        "7_7",
        "7d7",
        "nan(7)",
        "infinit",
        "True",
        "7\x1f7",
        "7\r7",
        "\u0667",
    ]
    for cell in cells:
        for block in (f"1;2\n3;{cell}\n", f"NA;NA\n{cell};{cell}\n", f"x;1\n{cell};2\n"):
            if table := at_once(block, decimal):
                rows = [decoding.split(line, ";") for line in block.split("\n")[:-1]]
                expected = [[number(x, decimal) for x in row] for row in rows]
                np.testing.assert_array_equal(table.values, np.array(expected, float), repr(block))
                words = table.words_in(0) + table.words_in(1)
                assert len(words) == sum(row.count(None) for row in expected), block


def test_cells_of_every_form_among_many_exponents(converter):
    cells = ["".join(x) for n in range(7) for x in itertools.product("7.-+E", repeat=n)]
    table = at_once("".join(f"1e-3;{cell}\n" for cell in cells), ".")
    expected = [number(cell, ".") for cell in cells]
    np.testing.assert_array_equal(table.values[:, 1], np.array(expected, float))
    assert table.words_in(1) == [c for c, x in zip(cells, expected, strict=True) if x is None]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_the_same_on_the_fast_path(fast_blocks, form):
    test_simulations_in_each_form(form)
    test_observations_in_each_form(form)


@pytest.mark.parametrize("header", ["10,20", "a,20"])
def test_a_repeated_header_of_numbers_is_not_taken_for_data(fast_blocks, header):
    job = f"{header}\n" + "1.5,2.5\n" * 2000
    options = Options(header=True)
    table = text_table.read_table(io.BytesIO((job + job).encode()), "jobs", options)
    np.testing.assert_array_equal(table.values, [[1.5, 2.5]] * 4000)
    assert any(fast_blocks)


def test_the_fast_path_sees_a_long_row_beside_a_short_one(fast_blocks):
    rows = "1.5,2.5\n" * 2000
    with pytest.raises(ValueError, match="line 2002 has 3 cell"):
        observed(f"a,b\n{rows}2.5,3.5,4.5\n1.5\n{rows}")
    assert any(fast_blocks)


def test_lines_are_counted_across_fast_and_slow_blocks(fast_blocks):
    rows = "1.5,2.5\n" * 2000
    assert len(observed(f"a,b\n{rows}\na,b\n{rows}")[0]) == 4000
    with pytest.raises(ValueError, match="line 4004 has 1 cell"):
        observed(f"a,b\n{rows}\na,b\n{rows}1.5\n2.5,3.5,4.5\n{rows}")
    assert any(fast_blocks)
