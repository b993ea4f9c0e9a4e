"""Machine code for the hot loops, made once for each version of the code and kind of processor, and kept on disk.

numba makes it in a process of its own (see `translate`). Loading it needs only llvmlite, which saves every run the
time and memory of numba, and a compiler that fails cannot take the run with it.

An *entry* is a function `f(option: int, *bundles) -> float`, where a bundle is a named tuple of C-contiguous arrays or
None. Compiled code allocates nothing and checks no bounds.
"""

import contextlib
import ctypes
import fcntl
import hashlib
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from argomle.caches import cache_folder, keep, recall

MARKED: dict[Callable[..., Any], bool] = {}  # the functions that may be compiled, and whether each is to be inlined
ENTRY_SYMBOL = "argomle_entry"
BUSY = threading.Event()  # set once this process has had to compile, or to wait for another that does
_HERE = Path(__file__).parent
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_void_p)
_LLVM = threading.Lock()
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Unavailable(Exception):
    """The code could not be compiled. A warning has said why."""


def compiled(function: _Function) -> _Function:
    """Mark a function as one for the compiler."""
    MARKED[function] = False
    return function


def inlined(function: _Function) -> _Function:
    """As `compiled`, for a function so small that the call would cost more than the work."""
    MARKED[function] = True
    return function


def call(function: int, option: int, table: int) -> float:
    """Call an entry by its `Bound.addresses`. Compiled code may do this too."""
    return _PROTOTYPE(int(function))(option, int(table))


@cache
def processor() -> tuple[str, str]:
    """LLVM's names for the processor and its features. numba's environment variables can choose others."""
    import llvmlite.binding as llvm

    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return llvm.get_host_cpu_name(), os.environ.get("NUMBA_CPU_FEATURES") or llvm.get_host_cpu_features().flatten()


def target_machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(*processor(), opt=3, reloc=reloc, codemodel="jitdefault", jit=True)


def _cache_folder() -> Path | None:
    """Its name is a digest of the sources and the processor."""
    try:
        import llvmlite

        digest = hashlib.sha256(f"{llvmlite.__version__} {sys.platform} {processor()}".encode())
    except (ImportError, OSError, RuntimeError):
        return None
    names = ("compiler", "translate", "bfgs", "descent", "direct", "groups", "mixture")
    sources = [_HERE / f"{name}.py" for name in names]
    for path in sources + sorted((_HERE / "solvers" / "simd").glob("[a-z]*.py")):
        digest.update(path.read_bytes())
    return cache_folder(digest.hexdigest()[:16])


CACHE = _cache_folder()


def address_of(array: np.ndarray) -> int:
    """Of a C-contiguous array. The first way is several times as quick, which counts in a small window."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only, or empty
        return array.ctypes.data


class Bound:
    """An entry together with its arrays: call it with the option. `entry` is a dotted name below `argomle.gp`."""

    def __init__(self, entry: str, *bundles: tuple[np.ndarray | None, ...]) -> None:
        kinds: list[str] = []
        table: list[int] = []
        for bundle in bundles:
            for array in bundle:
                if array is None:
                    kinds.append("n0")
                elif array.flags.c_contiguous:
                    kinds += (array.dtype.char, str(array.ndim))
                    table += (address_of(array), *array.shape)
                else:
                    raise TypeError(f"{entry} was given an array that is not C-contiguous")
        function = _load(entry, "".join(kinds))
        if function is None:
            raise Unavailable(entry)
        self._function, self._bundles, self._table = function, bundles, (ctypes.c_int64 * len(table))(*table)

    def __call__(self, option: int = 0) -> float:
        return self._function(option, self._table)

    @property
    def addresses(self) -> tuple[int, int]:
        """Of the machine code and of the table, for `call`. They hold only while this object lives."""
        return self._function.address, ctypes.addressof(self._table)


@cache
def _load(entry: str, kinds: str) -> Any:
    try:
        import llvmlite.binding as llvm

        code = _machine_code(entry, kinds)
        with _LLVM:
            linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
            linker.add_object_file(llvm.ObjectFileRef.from_data(code))
            linker.finalize_object()
            address = linker.get_function_address(ENTRY_SYMBOL)
            function: Any = _PROTOTYPE(address)
    except Exception as error:  # whatever a later numba or llvmlite may raise
        _warn(f"{error}")
        return None
    function.linker = linker  # which owns the code
    function.address = address
    return function


_warned: list[str] = []


def _warn(cause: str) -> None:
    if not _warned:
        _warned.append(cause)
        advice = "The results are the same, but take 20 times as long. Another version of numba may mend it"
        warnings.warn(f"argomle could not compile its engine, and uses NumPy. {advice}: {cause}", RuntimeWarning, 2)


def _machine_code(entry: str, kinds: str) -> bytes:
    path = CACHE / f"{entry}-{kinds}.o" if CACHE else None
    if path and (code := recall(path)):
        return code
    BUSY.set()
    if path is None:
        return _translate(entry, kinds)
    with _turn(path.with_suffix(".lock")):
        if not (code := recall(path)):
            code = _translate(entry, kinds)
            keep(path, code)
    return code


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """One process compiles while the others wait. Where locks do not work, each compiles for itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


def _translate(entry: str, kinds: str) -> bytes:
    program = (
        "import sys; sys.path[:] = sys.argv[3:]; sys.modules['scipy'] = None;"  # which numba would import for nothing
        "from argomle.gp.translate import main; main(*sys.argv[1:3])"
    )
    command = [sys.executable, "-c", program, entry, kinds, *map(str, sys.path)]
    # numba's own optimiser would go over each function again for every caller. `translate` does it once.
    environment = os.environ | {"NUMBA_OPT": "0", "NUMBA_DISABLE_JIT": "0", "NUMBA_BOUNDSCHECK": "0"}
    # In a session of its own, Ctrl-C meant for the run is not mistaken for a broken compiler.
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, start_new_session=True
    )
    code = done.stdout.partition(ENTRY_SYMBOL.encode())[2]  # whatever a start-up script prints comes before
    if done.returncode or not code:
        said = done.stderr.decode(errors="replace").strip()
        causes = [line for line in said.splitlines() if "Error" in line.partition(":")[0] and line[0] != " "]
        cause = causes[-1] if causes else f"the compiler ended with status {done.returncode}"
        if CACHE is not None:
            with contextlib.suppress(OSError):
                (CACHE / "failure.log").write_text(said)
                cause += f" (see {CACHE / 'failure.log'})"
        raise RuntimeError(cause)
    return code
