"""From an entry's Python to its machine code. This runs in a process that `compiler` starts."""

import ctypes
import gc
import importlib
import os
import signal
import sys
import typing
from itertools import accumulate, count
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import codegen
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from argomle.gp import compiler

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}  # nothing raises, and nothing is allocated
_SHORT_LOOPS = {"descent.proceed"}  # entries whose loops, over a few parameters, are quickest left as they are
_WHOLE = ir.IntType(64)
_SOMEWHERE = ctypes.c_void_p()  # for numba to write its pointers to


class _Bundle(types.Type):
    """A bundle, as a pointer into the table of addresses and shapes that `compiler.Bound` makes."""

    def __init__(self, name: str, members: dict[str, Any]) -> None:
        self.members, self.places, self.length = members, {}, 0
        for member, kind in members.items():
            self.places[member] = self.length
            self.length += 0 if kind == types.none else 1 + kind.ndim
        super().__init__(name)


@register_model(_Bundle)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WHOLE.as_pointer())


@infer_getattr
class _Members(AttributeTemplate):
    key = _Bundle

    def generic_resolve(self, bundle: _Bundle, name: str) -> Any:  # type: ignore[override]
        return bundle.members.get(name)


@lower_getattr_generic(_Bundle)
def _member(context: Any, builder: Any, bundle: _Bundle, table: Any, name: str) -> Any:
    kind = bundle.members[name]
    if kind == types.none:
        return context.get_dummy_value()
    address, *shape = (
        builder.load(builder.gep(table, [_WHOLE(bundle.places[name] + i)])) for i in range(1 + kind.ndim)
    )
    for entry in (address, *shape):  # the table never changes, so a loop need read it only once
        entry.set_metadata("invariant.load", builder.module.add_metadata([]))
    array, strides = context.make_array(kind)(context, builder), [_WHOLE(kind.dtype.bitwidth // 8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@type_callable(compiler.call)
def _type_of_call(context: Any) -> Any:
    return lambda function, option, table: types.float64


@lower_builtin(compiler.call, types.int64, types.int64, types.int64)
def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    function, option, table = args
    entry = ir.FunctionType(ir.DoubleType(), [_WHOLE, _WHOLE.as_pointer()])
    arguments = [option, builder.inttoptr(table, _WHOLE.as_pointer())]
    return builder.call(builder.inttoptr(function, entry.as_pointer()), arguments)


def _unpacker(function: Any, kinds: str) -> Any:
    """What cuts the table into the bundles that `function` takes.

    `kinds` has two characters for each array, such as "d2": NumPy's letter for its type, and its dimensions.
    """
    bundles = []
    for cls in list(typing.get_type_hints(function).values())[1:-1]:
        own, kinds = kinds[: 2 * len(cls._fields)], kinds[2 * len(cls._fields) :]
        arrays = (
            types.none if letter == "n" else types.Array(numba.from_dtype(np.dtype(letter)), int(ndim), "C")
            for letter, ndim in zip(own[::2], own[1::2], strict=True)
        )
        bundles.append(_Bundle(f"{cls.__name__}_{own}", dict(zip(cls._fields, arrays, strict=True))))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = accumulate((bundle.length for bundle in bundles[:-1]), initial=0)
        return context.make_tuple(builder, signature.return_type, [builder.gep(args[0], [_WHOLE(i)]) for i in starts])

    return intrinsic(lambda typing, table: (types.Tuple(bundles)(table), emit))


def translate(entry: str, kinds: str) -> bytes:
    """An object file whose one public function is `double entry(int64 option, int64 *table)`."""
    home, _, name = entry.rpartition(".")
    function = getattr(importlib.import_module(f"argomle.gp.{home}"), name)
    for marked, inline in compiler.MARKED.items():
        register_jitable(forceinline=inline, no_cfunc_wrapper=True, **_OPTIONS)(marked)
    unpack = _unpacker(function, kinds)
    signature = types.float64(types.int64, types.CPointer(types.int64))
    wrapper = numba.cfunc(signature, **_OPTIONS)(lambda option, table: function(option, *unpack(table)))

    module, machine = llvm.parse_assembly(wrapper.inspect_llvm()), compiler.target_machine()
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == wrapper.native_name:
            symbol.name = compiler.ENTRY_SYMBOL
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    if entry in _SHORT_LOOPS:
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    outside = {symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration}
    system = ctypes.CDLL(None)  # the C library's functions, such as exp, are in every process
    if missing := {name for name in outside if not name.startswith("llvm.") and not hasattr(system, name)}:
        raise RuntimeError(f"{entry} would need numba at run time, for {', '.join(sorted(missing))}")
    return machine.emit_object(module)


def _skip_loading() -> None:
    """numba would make each function runnable in this process, with all that it calls. None is ever run here."""
    addresses = count(1)
    codegen.JitEngine.finalize_object = lambda engine: None
    codegen.JitEngine.get_function_address = lambda engine, name: next(addresses)
    codegen.JitEngine.get_global_value_address = lambda engine, name: ctypes.addressof(_SOMEWHERE)


def main(entry: str, kinds: str) -> None:
    for stop in (signal.SIGTERM, signal.SIGUSR1):  # a scheduler's warning to the job is not a broken compiler
        signal.signal(stop, signal.SIG_IGN)
    gc.disable()
    _skip_loading()
    sys.stdout.buffer.write(compiler.ENTRY_SYMBOL.encode() + translate(entry, kinds))
    sys.stdout.buffer.flush()
    os._exit(0)  # tidying up would take as long as a small function does
