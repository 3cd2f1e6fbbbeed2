"""Refusals of files that are damaged, too new, or would unpack to too much."""

import contextlib
from collections.abc import Iterator

from sbi_meta.core import limits
from sbi_meta.core.checks import damaged


def check_decompressed(name: str, size: int, compressed_size: int) -> None:
    remedy = "If it really is that large, decompress it first"
    limits.check_bytes(name, size, limits.MAX_DECOMPRESSED_BYTES, "decompressed size", remedy)
    most = max(limits.EXPANSION_FREE_BYTES, limits.MAX_EXPANSION * compressed_size)
    what = f"decompressed size for a file of {compressed_size:,} bytes"
    limits.check_bytes(name, size, most, what, remedy)


def unknown_version(name: str, version: object, latest: int) -> ValueError:
    return ValueError(
        f"{name} has format version {version}, and this sbi-meta reads up to version {latest}. "
        "Upgrade sbi-meta."
    )


def check_version(name: str, version: object, latest: int) -> None:
    if version not in range(1, latest + 1):
        raise unknown_version(name, version, latest)


@contextlib.contextmanager
def reporting_damage(
    name: str, remedy: str = "Save it again", *doubtful: type[Exception]
) -> Iterator[None]:
    """Each library fails on a damaged file in many ways. A `doubtful` error may not mean damage."""
    doubtful += (NotImplementedError,)
    try:
        yield
    except doubtful as error:
        raise ValueError(f"{name} is damaged, or cannot be read ({error!r}). {remedy}.") from None
    except Exception as error:
        if isinstance(error, MemoryError) or str(error).startswith(f"{name} is over the limit"):
            raise
        raise damaged(name, str(error)[:200] or "it is not complete") from None
