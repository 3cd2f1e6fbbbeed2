"""The package's own format: NumPy arrays in a zip archive, with a version and no pickle."""

import math
import zipfile
from typing import IO

import numpy as np

from sbi_meta.core import limits
from sbi_meta.io.sources import check_decompressed, check_version, damaged
from sbi_meta.metamodel.simll import SimLL, from_owned

VERSION = 1
ARRAYS = {"ll": "f", "params": "f", "weights": "f", "names": "U", "transforms": "U"}


def write_npz(s: SimLL, file: IO[bytes]) -> None:
    np.savez(
        file,
        sbi_meta_format=VERSION,
        ll=s.ll,
        params=np.empty((s.ll.shape[1], 0)) if s.params is None else s.params,
        weights=s.weights,
        names=np.array(s.names, dtype=str),
        transforms=np.array([s.transforms[name] for name in s.names], dtype=str),
    )


def read_npz(file: IO[bytes], name: str) -> SimLL:
    try:
        archive = zipfile.ZipFile(file)
    except Exception as error:
        raise damaged(name, error) from None
    with archive:
        if "sbi_meta_format.npy" not in archive.namelist():
            raise ValueError(
                f"{name} is a zip archive or a workbook, but not one written by SimLL.save. "
                "Unpack it or save the sheet as CSV; pass arrays of your own to simll."
            )
        packed = [member for member in archive.infolist() if member.compress_type]
        check_decompressed(
            name, sum(m.file_size for m in packed), sum(m.compress_size for m in packed)
        )
        check_version(name, _array(archive, "sbi_meta_format", "i", name).tolist(), VERSION)
        ll, params, weights, names, transforms = (
            _array(archive, key, kind, name) for key, kind in ARRAYS.items()
        )
    if not (params.ndim == 2 and names.shape == transforms.shape == params.shape[1:]):
        raise damaged(name, "its names do not match its parameters")
    transform = dict(zip(names.tolist(), transforms.tolist(), strict=True))
    points = params if names.size else None
    return from_owned(ll.astype(float, copy=False), points, weights, names.tolist(), transform)


def _array(archive: zipfile.ZipFile, key: str, kind: str, name: str) -> np.ndarray:
    """One array, whose header is checked before memory is allocated on its word."""
    try:
        with archive.open(f"{key}.npy") as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            if math.prod(shape) > limits.MAX_VALUES:
                raise ValueError(f"{key} is over the limit of {limits.MAX_VALUES:,} values")
            size = member.tell() + math.prod(shape) * dtype.itemsize
            if dtype.kind != kind or size != archive.getinfo(f"{key}.npy").file_size:
                raise ValueError(f"{key} has the wrong type or size")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)
    except MemoryError:
        raise
    except Exception as error:  # A damaged archive fails in many ways.
        raise damaged(name, error) from None
