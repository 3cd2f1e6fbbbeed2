"""Writes an ``.rds`` that R's sbim can use."""

from typing import IO, Any

import numpy as np
from rdata.conversion import convert_python_to_r_object as to_r
from rdata.conversion.to_r import build_r_list, build_r_object
from rdata.parser import RData, RExtraInfo, RObject, RObjectType, RVersions
from rdata.unparser import unparse_fileobj

from sbi_meta.storage.simulations import VERSION, Simulations
from sbi_meta.times.table import headings


def write_rds(s: Simulations, file: IO[bytes]) -> None:
    """An object of class ``simll``, as R's sbim builds it."""
    labels = np.array(headings.labels(s.transforms), object)
    attributes: dict[str, Any] = {}
    if len(s.transforms) == 1:
        # sbim holds one parameter as a plain vector, which has no place for its name.
        attributes = {"params": s.params[:, 0], "sbi_meta_label": labels}
    elif s.transforms:
        attributes["params"] = _matrix(s.params, {"dimnames": [None, labels]})
    if (s.weights != 1).any():
        attributes["weights"] = s.weights
    attributes |= {"class": "simll", "sbi_meta_format": VERSION}
    if s.case or any(kind.name == "custom" for kind in s.transforms.values()):
        attributes["sbi_meta_details"] = s.details()
    versions = RVersions(format=3, serialized=0x40202, minimum=0x30500)
    unparse_fileobj(file, RData(versions, RExtraInfo("UTF-8"), _matrix(s.ll, attributes)))


def _matrix(values: np.ndarray, attributes: dict[str, Any]) -> RObject:
    pairs = []
    for key, value in ({"dim": np.array(values.shape)} | attributes).items():
        symbol = build_r_object(RObjectType.SYM, value=to_r(key.encode()))
        pairs.append((symbol, value if isinstance(value, RObject) else to_r(value)))
    return build_r_object(
        RObjectType.REAL,
        value=values.ravel(order="F"),
        is_object="class" in attributes,
        attributes=build_r_list(pairs),
    )
