"""Just-in-time compilation of a CasADi function by LLVM, so that no C compiler is needed.

The code works on several policies at once, one in each vector lane, and loops over rows of its arguments. Passing
two overlapping views of one array, a row apart, turns that loop into a recurrence.
"""

import ctypes
import hashlib
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import casadi as ca
import llvmlite
import llvmlite.binding as llvm
import numpy as np

from policyopt.codegen import cache as disk
from policyopt.codegen.derivatives import Derivative
from policyopt.codegen.ir import LANES, module_for
from policyopt.interrupts import stop_if_interrupted
from policyopt.problem.arrays import Array
from policyopt.version import __version__

__all__ = ["LANES", "Build", "Kernel", "in_every_lane", "lane_array", "processor"]
KEPT_IN_MEMORY = 64
_ALIGNMENT = 64


def lane_array(*shape: int) -> Array:
    """Zeros with a last axis for the lanes, placed so that no vector straddles a cache line."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + _ALIGNMENT // 8)
    skip = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[skip : skip + size].reshape(*shape, LANES)


def in_every_lane(vector: Array) -> Array:
    """The same vector for each lane."""
    return np.repeat(vector[:, None], LANES, axis=1)


@dataclass(frozen=True)
class Build:
    """How a function is compiled."""

    shared: tuple[int, ...] = ()  # the inputs that are the same in every lane
    tuned: bool = True  # otherwise it takes a third of the time to compile, and half as long again to run
    derivative: Derivative | None = None  # to compile in the function's place
    fed_back: tuple[int, int] | None = None
    """An input and an output of a recurrence whose past is not wanted. Give each one row, repeated."""


class Kernel:
    """Machine code for a function. Call it with an array for each input and output, all with as many rows.

    An array is (rows, size, LANES), or (rows, size) for an input that is shared. A function that this process or an
    earlier one has compiled is not compiled again. A kernel pickles with its code, for workers on the same processor.
    """

    def __init__(self, function: ca.Function, build: Build) -> None:
        stop_if_interrupted()
        inputs = [function.nnz_in(place) for place in range(function.n_in())]
        outputs = [function.nnz_out(place) for place in range(function.n_out())]
        sizes = build.derivative.sizes(inputs, outputs) if build.derivative else inputs + outputs
        self._shapes = [(size,) if place in build.shared else (size, LANES) for place, size in enumerate(sizes)]
        self._source = zlib.compress(function.serialize().encode(), 1)
        self._build = build
        self._processor = processor()
        self._code = _object_code(self._source, build)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if self._processor != processor():
            self._processor = processor()
            self._code = _object_code(self._source, self._build)

    def __call__(self, *arrays: Array) -> None:
        self.prepared(*arrays)(len(arrays[0]))

    def prepared(self, *arrays: Array) -> "Call":
        """The kernel on these arrays, checked once, to be called many times."""
        for array, shape in zip(arrays, self._shapes, strict=True):
            if array.shape != (len(arrays[0]), *shape) or array.dtype != float or not array[0].flags.c_contiguous:
                raise ValueError(f"a kernel needs {len(arrays[0])} contiguous rows of {shape}; got {array.shape}")
        return Call(_load(self._code), arrays)


class Call:
    """A kernel with its arrays. Call it with the number of rows to run, and of those to pass over first."""

    def __init__(self, loaded: "_Loaded", arrays: tuple[Array, ...]) -> None:
        self._loaded = loaded
        self._arrays = arrays  # which must outlive their addresses
        self._layout = np.array([(array.ctypes.data, array.strides[0]) for array in arrays], dtype=np.int64)

    def __call__(self, rows: int, skipped: int = 0) -> None:
        stop_if_interrupted()
        if not 0 <= skipped < skipped + rows <= len(self._arrays[0]):
            raise ValueError(f"there are {len(self._arrays[0])} rows; got {rows} after {skipped}")
        layout = self._layout.copy()
        layout[:, 0] += skipped * layout[:, 1]
        self._loaded.run(rows, layout.ctypes.data)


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


def _target(tuned: bool = False) -> llvm.TargetMachine:
    triple, name, features = processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=int(tuned), reloc="pic", jit=True
    )


@cache
def _toolchain() -> str:
    """All that machine code depends on besides the function: the processor, the versions, and this package's text."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    own = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return repr((processor(), __version__, ca.__version__, llvmlite.__version__, llvm.llvm_version_info, own))


@lru_cache(maxsize=KEPT_IN_MEMORY)
def _object_code(source: bytes, build: Build) -> bytes:
    key = hashlib.sha256(source + repr((build, _toolchain())).encode()).hexdigest()
    if (code := disk.read(key)) is None:
        code = compile_function(ca.Function.deserialize(zlib.decompress(source).decode()), build)
        disk.write(key, code)
    return code


def compile_function(function: ca.Function, build: Build) -> bytes:
    """Object code for this processor. This is the slow step, which the caches spare."""
    function = build.derivative.of(function) if build.derivative else function
    module = llvm.parse_assembly(module_for(function, build.shared, build.tuned, build.fed_back))
    module.triple = processor()[0]
    return bytes(_target(build.tuned).emit_object(module))


@dataclass(frozen=True, eq=False)
class _Loaded:
    engine: llvm.ExecutionEngine  # which owns the code's memory
    run: Callable[[int, int], None]


@lru_cache(maxsize=KEPT_IN_MEMORY)
def _load(code: bytes) -> _Loaded:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _Loaded(engine, ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)(engine.get_function_address("run")))
