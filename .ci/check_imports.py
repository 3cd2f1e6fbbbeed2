"""Checks the two import rules, on every import statement wherever it stands."""

import ast
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def forbidden(path):
    if path.parts[0] == "pomp_models":
        return {"sbi_meta"}
    return {"numba", "llvmlite"} | (set() if path.parts[1] == "cli" else {"pomp_models"})


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [node.module] if isinstance(node, ast.ImportFrom) and node.module else []


files = [path for package in ("sbi_meta", "pomp_models") for path in (ROOT / package).rglob("*.py")]
faults = [
    f"{path.relative_to(ROOT)}:{node.lineno} imports {name}"
    for path in files
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    for name in imported(node)
    if name.partition(".")[0] in forbidden(path.relative_to(ROOT))
    and not name.startswith("sbi_meta.core")
]
print("\n".join(faults) or f"The import rules hold in {len(files)} files.")
sys.exit(bool(faults))
