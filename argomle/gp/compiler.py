"""Compiling the hot loops with numba, once for each version of the code and kind of processor."""

import contextlib
import getpass
import hashlib
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

_COMPILED_MODULES = ("compiler", "lanes", "panels", "mixture", "engine", "bfgs")


def _cache_folder() -> Path | None:
    """A writable folder outside the install, which may be read-only.

    numba notices a change only in a function's own file, so the name holds a digest of all the compiled sources.
    """
    digest = hashlib.sha256(f"{numba.__version__} {platform.python_version()} {Path(__file__).parent}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    for module in _COMPILED_MODULES:
        digest.update(Path(__file__).with_name(f"{module}.py").read_bytes())
    roots: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]) / "argomle",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "argomle",
        lambda: Path(tempfile.gettempdir()) / f"argomle-{getpass.getuser()}",
    ]
    for root in roots:
        with contextlib.suppress(KeyError, OSError, RuntimeError):
            root().mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that we will run, so it has to be the user's own.
            if root().stat().st_uid == os.getuid() and os.access(root(), os.W_OK):
                folder = root() / digest.hexdigest()[:16]
                folder.mkdir(exist_ok=True)
                return folder
    return None


CACHE = _cache_folder()


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(function, **options)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    theirs = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(CACHE)  # type: ignore[attr-defined]
    try:
        return _jit(function, cache=CACHE is not None)
    finally:
        numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    return _jit(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """As `inner`, for a function small enough that the call would cost more than the work."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True)
