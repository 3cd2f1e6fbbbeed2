"""Writes an ``.rds`` that R's sbim can use."""

from typing import IO, Any

import numpy as np
from rdata.conversion.to_r import build_r_char, build_r_list, build_r_object
from rdata.parser import RData, RExtraInfo, RObject, RObjectType, RVersions
from rdata.unparser import unparse_fileobj

from sbi_meta.storage import headings
from sbi_meta.storage.simulations import VERSION, Simulations


def write_rds(s: Simulations, file: IO[bytes]) -> None:
    """An object of class ``simll``, as R's sbim builds it."""
    labels = _r_strings(headings.labels(s.transforms))
    attributes: dict[str, RObject] = {}
    if len(s.transforms) == 1:
        # sbim holds one parameter as a plain vector, which has no place for its name.
        attributes = {"params": _r_array(s.params[:, 0]), "sbi_meta_label": labels}
    elif s.transforms:
        dimnames = [build_r_object(RObjectType.NILVALUE), labels]
        attributes["params"] = _r_array(
            s.params, {"dimnames": build_r_object(RObjectType.VEC, value=dimnames)}
        )
    if (s.weights != 1).any():
        attributes["weights"] = _r_array(s.weights)
    attributes |= {"class": _r_strings(["simll"]), "sbi_meta_format": _r_integers([VERSION])}
    if s.case or any(kind.name == "custom" for kind in s.transforms.values()):
        attributes["sbi_meta_details"] = _r_strings([s.details()])
    versions = RVersions(format=3, serialized=0x40202, minimum=0x30500)
    unparse_fileobj(file, RData(versions, RExtraInfo("UTF-8"), _r_array(s.ll, attributes)))


def _r_array(values: np.ndarray, attributes: dict[str, RObject] | None = None) -> RObject:
    dim = {"dim": _r_integers(values.shape)} if values.ndim == 2 else {}
    pairs = [
        (build_r_object(RObjectType.SYM, value=build_r_char(key, encoding="utf-8")), value)
        for key, value in (dim | (attributes or {})).items()
    ]
    return build_r_object(
        RObjectType.REAL,
        value=values.ravel(order="F"),
        is_object="class" in (attributes or {}),
        attributes=build_r_list(pairs) if pairs else None,
    )


def _r_integers(values: Any) -> RObject:
    return build_r_object(RObjectType.INT, value=np.array(values, dtype=np.int32))


def _r_strings(values: list[str]) -> RObject:
    return build_r_object(
        RObjectType.STR, value=[build_r_char(x, encoding="utf-8") for x in values]
    )
