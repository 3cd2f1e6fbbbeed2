"""What is written reads back exactly, for ever, and a damaged file is never believed."""

import gzip
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import sbi_meta as sbi
from sbi_meta import limits
from sbi_meta.io import ReadingWarning, write
from sbi_meta.storage import writing

STORED = Path(__file__).parent / "stored"
ENDINGS = ["npz", "csv", "csv.gz", "rds"]
KINDS = ["none", "log", "logit", (-1, 1), (1e-300, 1 / 3), (2, np.inf), (-np.inf, -0.5)]
AWKWARD = [
    "case",
    "logit[-1,1](r)",
    "custom(x)",
    "weight",
    "ll",
    "ll_1",
    "seed",
    "x",
    "X",
    "V1",
    "NA",
    "1",
    "log(a)",
    "=1+1",
    'a,"b',
    " a",
]


def example():
    return sbi.simll(
        [[-0.1, -np.inf, -1 / 3], [-2.5e-300, -4.0, np.nan]],
        [[0.1, -1.0], [0.2, 0.0], [0.1 + 0.2, 1.0]],
        [1, 2.5, 0],
        ["kappa", "weight"],
        transform={"kappa": "logit"},
    )


def contents(s):
    """repr tells apart every two floats, -0.0 and 0.0 too, and makes NaN equal to itself."""
    params = None if s.params is None else s.params.tolist()
    return repr((s.ll.tolist(), params, s.weights.tolist(), s.names, s.transforms, s.case))


@st.composite
def simlls(draw):
    n, size = draw(st.integers(1, 4)), draw(st.integers(1, 5))
    name = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=6).filter(str.isprintable)
    names = draw(st.lists(name, max_size=3, unique=True))
    finite = st.floats(allow_nan=False, allow_infinity=False) | st.integers(0, 3).map(float)
    return sbi.simll(
        draw(arrays(float, (n, size), elements=st.floats())),
        draw(arrays(float, (size, len(names)), elements=finite)) if names else None,
        draw(st.none() | arrays(float, size, elements=st.floats(0, 1e9))),
        names,
        transform={name: draw(st.sampled_from(KINDS)) for name in names},
        case=draw(st.sampled_from([None, "iid"])),
    )


@pytest.mark.parametrize("ending", ENDINGS)
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(s=simlls())
def test_round_trip_is_exact(tmp_path_factory, ending, s):
    path = tmp_path_factory.getbasetemp() / f"round_trip.{ending}"
    s.save(path)
    assert contents(sbi.read(path)) == contents(s)


@pytest.mark.parametrize("name", [*AWKWARD, "row", "time", "index"])
def test_no_name_is_mistaken_for_another_kind_of_column(tmp_path, name):
    s = sbi.simll(-np.ones((2, 3)), [1, 2, 3], names=name)
    s.save(tmp_path / "s.csv")
    assert contents(sbi.read(tmp_path / "s.csv")) == contents(s)


@pytest.mark.parametrize("ending", ["npz", "csv", "rds"])
def test_version_1_still_reads(ending):
    assert contents(sbi.read(STORED / f"version_1.{ending}")) == contents(example())


def later_example():
    kinds = {"r": (-1, 1), "k": (2, np.inf)}
    return sbi.simll([[-1.5, -2.5]], {"r": [0.5, -1], "k": [0, 1]}, transform=kinds, case="iid")


@pytest.mark.parametrize("ending", ["npz", "csv", "rds"])
def test_version_2_still_reads(ending):
    s = sbi.read(STORED / f"version_2.{ending}")
    assert contents(s) == contents(later_example())
    np.testing.assert_allclose(s.design["r"], np.tanh([0.25, -0.5]))


def with_own(pair, points=(0.5, 1.5), case="stationary"):
    return sbi.simll([np.negative(points)], {"x": points}, transform={"x": pair}, case=case)


@pytest.mark.parametrize("ending", ["npz", "rds"])
def test_a_transform_of_ones_own_is_kept_or_the_format_says_that_it_cannot(tmp_path, ending):
    s = with_own((np.arcsinh, np.sinh))
    s.save(tmp_path / f"s.{ending}")
    again = sbi.read(tmp_path / f"s.{ending}")
    assert contents(again) == contents(s)
    np.testing.assert_allclose(again.design["x"], np.sinh([0.5, 1.5]), rtol=1e-7)
    with pytest.raises(ValueError, match=r"x's own transform. Save as \.npz"):
        s.save(tmp_path / "s.csv")


def test_joining_checks_the_transforms_and_the_case(tmp_path):
    def joined(pair, case):
        with_own((np.arcsinh, np.sinh), case="iid").save(tmp_path / "1.npz")
        with_own(pair, (2.0, 3.0), case).save(tmp_path / "2.rds")
        return sbi.read([tmp_path / "1.npz", tmp_path / "2.rds"])

    assert joined((np.arcsinh, np.sinh), "iid").case == "iid"
    assert joined((np.arcsinh, np.sinh), None).case is None
    with pytest.raises(ValueError, match=r"1.npz has the case iid, but .*2.rds has stationary"):
        joined((np.arcsinh, np.sinh), "stationary")
    for other in (np.arctanh, np.tanh), (-1, 1):
        with pytest.raises(ValueError, match="on the same scales"):
            joined(other, "iid")


def test_csv_layout(tmp_path):
    s = sbi.simll([[-1.5, -np.inf]], [[1, 2], [3, 4]], names=["a", "b"], transform={"b": "log"})
    s.save(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text() == "a,log(b),ll_1\n1.0,2.0,-1.5\n3.0,4.0,-Inf\n"


@pytest.mark.parametrize("name", ["=SUM(A1)", "+1", "-a", "@a", "a;=b"])
def test_names_are_not_formulas_in_a_spreadsheet(tmp_path, name):
    sbi.simll([-1.0], [1.0], names=name).save(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text().split(",")[0] in (f"none({name})", f'"none({name})"')


def altered_npz(**changes):
    file = io.BytesIO()
    np.savez(file, **dict(np.load(STORED / "version_1.npz")) | changes)
    file.seek(0)
    return file


def test_a_later_version_is_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        sbi.read(altered_npz(sbi_meta_format=3))
    with monkeypatch.context() as patch:
        patch.setattr("sbi_meta.storage.r_writing.VERSION", 3)
        example().save(tmp_path / "s.rds")
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        sbi.read(tmp_path / "s.rds")


def test_pickles_are_never_loaded(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    for file in altered_npz(names=np.array([Touch(), Touch()])), io.BytesIO(pickle.dumps(Touch())):
        with pytest.raises(ValueError, match="damaged"):
            sbi.read(file)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("ending", ["npz", "csv.gz", "rds"])
def test_truncation_and_corruption_never_change_the_numbers(tmp_path, ending):
    path = tmp_path / f"s.{ending}"
    example().save(path)
    whole = path.read_bytes()
    for size in range(0, len(whole), 1 + len(whole) // 300):
        with pytest.raises(ValueError, match="the stream"):
            sbi.read(io.BytesIO(whole[:size]))
    rng = np.random.default_rng(1)
    for place in rng.integers(len(whole), size=300):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        try:
            s = sbi.read(io.BytesIO(damaged))
        except ValueError as error:
            assert "the stream" in str(error)
        else:  # The bit was in a time stamp or in padding.
            assert contents(s) == contents(example())


@pytest.mark.filterwarnings("error")
def test_a_csv_cut_inside_a_line_is_noticed():
    whole = (STORED / "version_1.csv").read_bytes()
    for size in range(len(whole)):
        if not whole[:size].endswith(b"\n"):
            with pytest.raises((ValueError, ReadingWarning), match="the stream"):
                sbi.read(io.BytesIO(whole[:size]))


def test_an_uncompressed_rds_cut_anywhere_is_refused():
    simll = gzip.decompress((STORED / "version_1.rds").read_bytes())
    vector = (STORED.parent / "saved_by_r" / "theta.rds").read_bytes()
    for whole, read in (simll, sbi.read), (vector, sbi.read_observations):
        for size in range(len(whole)):
            with pytest.raises(ValueError, match="the stream"):
                read(io.BytesIO(whole[:size]))


def test_an_old_file_outlives_a_failed_write(tmp_path, monkeypatch):
    def fill_disk(s, file):
        file.write(b"kappa,ll_1\n")
        raise OSError("No space left on device")

    path = tmp_path / "s.csv"
    path.write_text("old")
    monkeypatch.setattr(writing, "_write_csv", fill_disk)
    with pytest.raises(OSError, match="No space"):
        example().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_arguments(tmp_path):
    with pytest.raises(ValueError, match=r"\.npz, \.csv, \.csv\.gz, \.rds"):
        example().save(tmp_path / "s.xlsx")
    with pytest.raises(TypeError, match="Give a SimLL"):
        write(np.ones(3), tmp_path / "s.csv")
    with pytest.raises(TypeError, match="pass arrays to simll"):
        sbi.read(np.ones(3))
    for name, value in [("delimiter", "ab"), ("decimal", ";"), ("encoding", "no"), ("header", 3)]:
        with pytest.raises(ValueError, match=f"{name} is {value!r}"):
            sbi.read(STORED / "version_1.csv", **{name: value})


@pytest.mark.parametrize(
    ("limit", "ending", "named"),
    [
        ("MAX_FILE_BYTES", "npz", "bytes on file size"),
        ("MAX_DECOMPRESSED_BYTES", "rds", "bytes on decompressed size"),
        ("MAX_LINE_CHARACTERS", "csv", "characters"),
        ("MAX_VALUES", "csv", "values"),
        ("MAX_VALUES", "npz", "values"),
    ],
)
def test_limits_are_named(monkeypatch, limit, ending, named):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(ValueError, match=f"limit of 5 {named}") as caught:
        sbi.read(STORED / f"version_1.{ending}")
    assert "damaged" not in str(caught.value)


def test_a_small_file_may_not_unpack_to_a_huge_one(monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION_FREE_BYTES", 10**6)
    packed = io.BytesIO()
    np.savez_compressed(packed, sbi_meta_format=1, ll=np.zeros(10**6))
    for data in gzip.compress(b"0\n" * 10**6), packed.getvalue():
        with pytest.raises(ValueError, match="decompressed size for a file of"):
            sbi.read(io.BytesIO(data))


def test_an_array_header_is_not_taken_at_its_word():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open("sbi_meta_format.npy", "w") as member:
            np.save(member, 1)
        with archive.open("ll.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (10**4, 10**5)}
            np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="ll has the wrong type or size"):
        sbi.read(io.BytesIO(file.getvalue()))
