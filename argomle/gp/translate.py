"""From an entry's Python to its machine code. This runs in a process that `compiler` starts."""

import importlib
import sys
import typing
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from argomle.gp import compiler

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}  # nothing raises, and nothing is allocated
_FROM_LIBM = {"exp", "expm1", "log", "log1p", "sqrt", "copysign", "fabs"}


def _bundle_types(function: Any, kinds: str) -> Any:
    """`kinds` has two characters for each array, such as "d2": NumPy's letter for its type, and its dimensions."""
    arrays = (
        types.none if letter == "n" else types.Array(numba.from_dtype(np.dtype(letter)), int(ndim), "C")
        for letter, ndim in zip(kinds[::2], kinds[1::2], strict=True)
    )
    classes = list(typing.get_type_hints(function).values())[1:-1]
    return types.Tuple([types.BaseTuple.from_types([next(arrays) for _ in cls._fields], cls) for cls in classes])


def _unpacker(bundles: Any) -> Any:
    """What turns the table of addresses and shapes that `compiler.Bound` makes back into arrays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.get_value_type(types.int64)
        table = (builder.load(builder.gep(args[0], [whole(index)])) for index in range(10**6))

        def array(kind: Any) -> Any:
            if kind == types.none:
                return context.get_dummy_value()
            made, size = context.make_array(kind)(context, builder), whole(kind.dtype.bitwidth // 8)
            data, shape = builder.inttoptr(next(table), made.data.type), [next(table) for _ in range(kind.ndim)]
            strides = [size]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            context.populate_array(made, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
            return made._getvalue()

        made = [context.make_tuple(builder, bundle, [array(kind) for kind in bundle]) for bundle in bundles]
        return context.make_tuple(builder, bundles, made)

    return intrinsic(lambda typing, table: (bundles(table), emit))


def translate(entry: str, kinds: str) -> bytes:
    """An object file whose one public function is `double entry(int64 option, int64 *table)`."""
    home, _, name = entry.rpartition(".")
    function = getattr(importlib.import_module(f"argomle.gp.{home}"), name)
    for marked, inline in compiler.MARKED.items():
        register_jitable(forceinline=inline, no_cfunc_wrapper=True, **_OPTIONS)(marked)
    unpack = _unpacker(_bundle_types(function, kinds))
    signature = types.float64(types.int64, types.CPointer(types.int64))
    wrapper = numba.cfunc(signature, **_OPTIONS)(lambda option, table: function(option, *unpack(table)))

    module, machine = llvm.parse_assembly(wrapper.inspect_llvm()), compiler.target_machine()
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == wrapper.native_name:
            symbol.name = compiler.ENTRY_SYMBOL
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    outside = {symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration}
    if missing := {name for name in outside - _FROM_LIBM if not name.startswith("llvm.")}:
        raise RuntimeError(f"{entry} would need numba at run time, for {', '.join(sorted(missing))}")
    return machine.emit_object(module)


def main(entry: str, kinds: str) -> None:
    sys.stdout.buffer.write(compiler.ENTRY_SYMBOL.encode() + translate(entry, kinds))
