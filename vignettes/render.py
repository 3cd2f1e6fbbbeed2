"""Runs the vignettes, and writes each with its output and figures to docs/vignettes.

    python vignettes/render.py [NAME ...] [--size small|shown|full] [--into FOLDER]

The vignettes are jupytext notebooks, so Jupyter opens them too, and `python` runs them.
"""

import argparse
import contextlib
import io
import os
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt

HERE = Path(__file__).parent


def render(path, folder):
    scope, parts, count = {"__name__": "__main__"}, [], 0
    for cell in jupytext.read(path).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source, path, "exec"), scope)
        parts.append(f"```python\n{cell.source.strip()}\n```")
        if text := printed.getvalue().rstrip():
            parts.append(f"```text\n{text}\n```")
        for number in plt.get_fignums():
            count += 1
            plt.figure(number).savefig(folder / f"{path.stem}-{count}.png", dpi=150)
            parts.append(f"![Figure {count}]({path.stem}-{count}.png)")
        plt.close("all")
    parts.append(f"*This page is the output of `vignettes/{path.name}`.*")
    (folder / f"{path.stem}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    names = sorted(path.stem for path in HERE.glob("*.py") if path.stem != "render")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--size", choices=("small", "shown", "full"), default="shown")
    parser.add_argument("--into", type=Path, default=HERE.parent / "docs" / "vignettes")
    args = parser.parse_args()
    os.environ["VIGNETTE_SIZE"] = args.size
    plt.switch_backend("Agg")
    args.into.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        print(name, flush=True)
        render(HERE / f"{name}.py", args.into)
