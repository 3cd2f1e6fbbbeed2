"""Imports generated source from a file named by its hash, beside which numba keeps machine code."""

import atexit
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
import threading
from pathlib import Path
from types import ModuleType

from pomp_models import kernels

_lock = threading.Lock()


@functools.cache
def _folder() -> Path:
    """$SBI_META_CACHE, else the user's cache folder, else one that lasts for this process."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        chosen = os.environ.get("SBI_META_CACHE")
        folder = Path(chosen) if chosen else Path(base or Path.home() / ".cache") / "sbi-meta"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        folder = Path(tempfile.mkdtemp(prefix="sbi-meta-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder.resolve()


@functools.cache
def _kernel_sources() -> bytes:
    # numba notices a change to the generated file alone, not to the kernels compiled into it.
    return b"".join(p.read_bytes() for p in sorted(Path(kernels.__file__).parent.glob("*.py")))


def load(source: str) -> ModuleType:
    text = source.encode()
    name = "pomp_model_" + hashlib.sha256(_kernel_sources() + text).hexdigest()[:32]
    with _lock:
        if name not in sys.modules:
            path = _folder() / f"{name}.py"
            if not path.exists() or path.read_bytes() != text:
                # Whole or not at all, as other processes may be importing it.
                with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                    file.write(text)
                # numba ties its cache to this time, which must not depend on who wrote last.
                os.utime(file.name, (1e9, 1e9))
                os.replace(file.name, path)
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec is not None
            module = importlib.util.module_from_spec(spec)
            exec(compile(text, path, "exec"), vars(module))
            sys.modules[name] = module
        return sys.modules[name]
