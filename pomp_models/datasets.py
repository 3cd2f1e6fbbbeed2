"""The data sets that ship with the package. ``data/README.md`` gives their sources and terms."""

from pathlib import Path

import numpy as np

from sbi_meta.core.checks import with_suggestions


def data_path(name: str) -> Path:
    """The path of a shipped file, such as ``"oil_returns.csv"``.

    Returns
    -------
    Path

    Examples
    --------
    >>> data_path("oil_returns.csv").exists()
    True
    """
    package = Path(__file__).parent
    # A wheel holds the folder inside the package; a checkout holds it beside it.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    files = sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())
    if name not in files:
        raise ValueError(
            f"No shipped file is named {with_suggestions([name], files)}. "
            f"There are: {', '.join(files)}."
        )
    return folder / name


def oil_returns() -> np.ndarray:
    """2,263 daily returns of West Texas Intermediate crude, 2010 to 2018, in percent.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> oil_returns().shape
    (2263,)
    """
    return np.loadtxt(data_path("oil_returns.csv"), delimiter=",", skiprows=1, usecols=1)
