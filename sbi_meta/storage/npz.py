"""The package's own format: NumPy arrays in a zip archive, with a version and no pickle."""

import math
import zipfile
from typing import IO

import numpy as np

from sbi_meta.core import limits
from sbi_meta.core.checks import damaged
from sbi_meta.core.transforms import as_transform
from sbi_meta.storage.integrity import check_decompressed, check_version, reporting_damage
from sbi_meta.storage.simulations import VERSION, Simulations, read_details

_ARRAYS = {"ll": "f", "params": "f", "weights": "f", "names": "U", "transforms": "U"}


def as_arrays(s: Simulations) -> dict[str, np.ndarray]:
    return {
        "sbi_meta_format": np.array(VERSION),
        "ll": s.ll,
        "params": s.params,
        "weights": s.weights,
        "names": np.array(list(s.transforms), dtype=str),
        "transforms": np.array([kind.name for kind in s.transforms.values()], dtype=str),
        "details": np.array(s.details()),
    }


def open_archive(file: IO[bytes], name: str) -> zipfile.ZipFile:
    with reporting_damage(name):
        archive = zipfile.ZipFile(file)
    packed = [member for member in archive.infolist() if member.compress_type]
    check_decompressed(name, sum(m.file_size for m in packed), sum(m.compress_size for m in packed))
    return archive


def is_ours(archive: zipfile.ZipFile) -> bool:
    return "sbi_meta_format.npy" in archive.namelist()


def read_simulations(archive: zipfile.ZipFile, name: str) -> Simulations:
    version = read_member(archive, "sbi_meta_format", "i", name).tolist()
    check_version(name, version, VERSION)
    ll, params, weights, names, kinds = (
        read_member(archive, key, kind, name) for key, kind in _ARRAYS.items()
    )
    if not (params.ndim == 2 and names.shape == kinds.shape == params.shape[1:]):
        raise damaged(name, "its names do not match its parameters")
    case, own = None, {}  # type: ignore[var-annotated]
    if version > 1:
        case, own = read_details(str(read_member(archive, "details", "U", name)), name)
    pairs = zip(names.tolist(), kinds.tolist(), strict=True)
    transforms = {x: own.get(x) or as_transform(x, kind) for x, kind in pairs}
    return Simulations(ll.astype(float, copy=False), params, weights, transforms, case)


def read_member(archive: zipfile.ZipFile, key: str, kinds: str, name: str) -> np.ndarray:
    """The array `key`, whose dtype must be of one of these `kinds`."""
    with reporting_damage(name), archive.open(f"{key}.npy") as member:
        return read_array(member, archive.getinfo(f"{key}.npy").file_size, kinds, key, name)


def read_array(file: IO[bytes], size: int, kinds: str, what: str, name: str) -> np.ndarray:
    """One array, whose header is checked before memory is allocated on its word."""
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in kinds or file.tell() + math.prod(shape) * dtype.itemsize != size:
        raise ValueError(f"{what} has the wrong type or size")
    if math.prod(shape) > limits.MAX_VALUES:
        raise ValueError(f"{name} is over the limit of {limits.MAX_VALUES:,} values. Store fewer.")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
