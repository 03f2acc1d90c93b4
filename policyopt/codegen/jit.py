"""Compile a CasADi function to machine code with LLVM, so that no C compiler is needed.

The code works on several policies at once, one in each vector lane, and loops over rows of its arguments. Passing
two overlapping views of one array, a row apart, turns that loop into a recurrence.
"""

import ctypes
import math
import zlib
from collections.abc import Collection
from functools import cache, lru_cache
from typing import Any

import casadi as ca
import llvmlite.binding as llvm
import numpy as np

from policyopt.codegen.ir import LANES, argument_sizes, module_for
from policyopt.interrupts import stop_if_interrupted
from policyopt.problem.arrays import Array

__all__ = ["LANES", "Kernel", "in_every_lane", "lane_array", "processor"]
_ALIGNMENT = 64


def lane_array(*shape: int) -> Array:
    """Zeros with a last axis for the lanes, placed so that no vector straddles a cache line."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + _ALIGNMENT // 8)
    skip = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[skip : skip + size].reshape(*shape, LANES)


def in_every_lane(vector: Array) -> Array:
    return np.repeat(vector[:, None], LANES, axis=1)


class Kernel:
    """Call it with one array for each input and output, all with the same number of rows.

    An array is (rows, size, LANES), or (rows, size) for an input that is `shared` by the lanes. A kernel pickles as
    its object code, so worker processes need not compile it again. One on another kind of processor does.
    Code that is not `tuned` takes a third of the time to compile, and half as long again to run.

    `fed_back` numbers an input and an output of a recurrence whose past is not wanted. Give each one row, repeated.
    """

    def __init__(
        self,
        function: ca.Function,
        shared: Collection[int] = (),
        tuned: bool = True,
        fed_back: tuple[int, int] | None = None,
    ) -> None:
        stop_if_interrupted()
        sizes = argument_sizes(function)
        self._shapes = [(size,) if index in shared else (size, LANES) for index, size in enumerate(sizes)]
        self._source, self._tuned = zlib.compress(module_for(function, shared, tuned, fed_back).encode(), 1), tuned
        self._processor, self._code = processor(), _compiled(self._source, tuned)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._processor != processor():
            self._processor, self._code = processor(), _compiled(self._source, self._tuned)

    def __call__(self, *arrays: Array) -> None:
        stop_if_interrupted()
        for array, shape in zip(arrays, self._shapes, strict=True):
            if array.shape != (len(arrays[0]), *shape) or array.dtype != float or not array[0].flags.c_contiguous:
                raise ValueError(f"a kernel needs {len(arrays[0])} contiguous rows of {shape}; got {array.shape}")
        layout = np.array([(array.ctypes.data, array.strides[0]) for array in arrays], dtype=np.int64)
        _load(self._code)[1](len(arrays[0]), layout.ctypes.data)


@cache
def processor() -> tuple[str, str, str]:
    """The system, the processor's name, and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems cannot list them; the processor's name then decides
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target(tuned: bool = False) -> Any:
    triple, name, features = processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=int(tuned), reloc="pic", jit=True
    )


@lru_cache(maxsize=32)
def _compiled(source: bytes, tuned: bool) -> bytes:
    module = llvm.parse_assembly(zlib.decompress(source).decode())
    module.triple = processor()[0]
    return bytes(_target(tuned).emit_object(module))


@cache
def _load(code: bytes) -> tuple[Any, Any]:
    """The engine, which owns the code's memory, and the function in it."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)(engine.get_function_address("run"))
