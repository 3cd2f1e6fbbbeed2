"""Reading a saved extractor. The file holds only numbers and names, and nothing in it is run."""

import os
import zipfile
import zlib

import numpy as np

from sbi_meta.eligibility.features import learned, principal
from sbi_meta.eligibility.features.learned import LearnedFeatures
from sbi_meta.eligibility.features.principal import PrincipalComponents
from sbi_meta.eligibility.features.trained import FORMAT, VERSION
from sbi_meta.storage.integrity import unknown_version

_DAMAGE = (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def load_features(path: str | os.PathLike[str]) -> LearnedFeatures | PrincipalComponents:
    """Read the extractor that ``features.save(path)`` wrote. This does not need torch.

    Returns
    -------
    LearnedFeatures or PrincipalComponents

    Examples
    --------
    >>> from sbi_meta.eligibility import principal_components
    >>> rows = np.random.default_rng(1).normal(size=(40, 16))
    >>> principal_components(rows, 3).save("features.npz")
    >>> load_features("features.npz").count
    3
    """
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            if str(arrays.pop("format", None)) != FORMAT:
                raise ValueError("it holds something else")
            version = int(arrays.pop("version"))
            if version == VERSION:
                return _extractor(str(arrays.pop("kind")), arrays)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is not a saved feature extractor, or is damaged ({error}). Give a file "
                "that features.save wrote."
            ) from None
    raise unknown_version(str(path), version, VERSION)


def _extractor(kind: str, arrays: dict[str, np.ndarray]) -> LearnedFeatures | PrincipalComponents:
    if kind not in (principal.KIND, *learned.KINDS):
        raise ValueError(f"its kind is {kind!r}")
    own = ("directions", "explained") if kind == principal.KIND else ("kernel_0", "losses")
    if missing := {"centre", "scale", "digests", *own} - set(arrays):
        raise ValueError(f"it lacks {', '.join(sorted(missing))}")
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise ValueError("it has numbers that are not finite")
    if arrays["scale"].shape != arrays["centre"].shape or (arrays["scale"] <= 0).any():
        raise ValueError("its scales are not one positive number an output")
    features = (PrincipalComponents if kind == principal.KIND else LearnedFeatures)(kind, arrays)
    features(arrays["centre"][None])  # Fails if the weights' shapes do not fit together.
    return features
