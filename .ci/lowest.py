"""Prints the lowest declared version of each required dependency, as pip requirements."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
print(*(re.sub(r">=([\d.]+).*", r"==\1", requirement) for requirement in project["dependencies"]))
