"""Checks that imports point one way, on every import statement wherever it stands."""

import ast
import graphlib
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# Each layer imports only from those before it. "*" is the rest of a package's own files.
LAYERS = {
    "sbi_meta": "core times plots storage metamodel io running results search * eligibility cli",
    "pomp_models": "* components kernels compiler model engine filters fitting prediction "
    "checking models simulators adapters",
}


def layer(module):
    """A module's package, and its rank there."""
    package, *rest = module.split(".")
    layers = LAYERS[package].split()
    return package, layers.index(rest[0] if rest and rest[0] in layers else "*")


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return []


def is_allowed(source, target):
    (package, rank), library = layer(source), target.partition(".")[0]
    if library not in LAYERS:
        return package == "pomp_models" or library not in ("numba", "llvmlite")
    if library != package:
        shared = ("sbi_meta.core.", "sbi_meta.times.")
        if source.startswith("pomp_models.fitting."):  # Its samplers use workers and files.
            shared += ("sbi_meta.running.", "sbi_meta.storage.")
        return source.startswith("sbi_meta.cli") or target.startswith(shared)
    return layer(target)[1] <= rank or source in (f"{package}.__init__", f"{package}.__main__")


def at_run_time(node):
    """The names that it imports, leaving out those that only annotate."""
    if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        yield from imported(node)
        for child in ast.iter_child_nodes(node):
            yield from at_run_time(child)


def circles(trees):
    """One circle of files that import each other, if there is any."""
    needs = {
        module: {x if x in trees else x.rpartition(".")[0] for x in at_run_time(tree)}
        for module, tree in trees.items()
    }
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        yield " imports ".join(reversed(error.args[1]))


files = [path.relative_to(ROOT) for package in LAYERS for path in (ROOT / package).rglob("*.py")]
trees = {
    ".".join(path.with_suffix("").parts): ast.parse((ROOT / path).read_text(encoding="utf-8"))
    for path in files
}
faults = [
    f"{path}:{node.lineno} imports {name}"
    for path, (module, tree) in zip(files, trees.items(), strict=True)
    for node in ast.walk(tree)
    for name in imported(node)
    if not is_allowed(module, name)
]
faults += circles(trees)
faults += [
    f"{folder.relative_to(ROOT)} is in no layer"
    for package, layers in LAYERS.items()
    for folder in (path.parent for path in (ROOT / package).glob("*/__init__.py"))
    if folder.name not in layers.split()
]
print("\n".join(faults) or f"Imports point one way in {len(files)} files.")
sys.exit(bool(faults))
