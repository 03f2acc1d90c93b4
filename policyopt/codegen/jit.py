"""Just-in-time compilation of a CasADi function by LLVM, so that no C compiler is needed.

The code works on several policies at once, one in each vector lane, and loops over rows of its arguments. Passing
two overlapping views of one array, a row apart, turns that loop into a recurrence.

A short function becomes straight-line code. A long one becomes a tape, which needs no compiling and is run by a
small virtual machine.
"""

import ctypes
import hashlib
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from pathlib import Path

import casadi as ca
import llvmlite
import llvmlite.binding as llvm
import numpy as np

from policyopt.codegen import cache as disk
from policyopt.codegen.derivatives import Derivative
from policyopt.codegen.ir import LANES, module_for
from policyopt.codegen.machine import machine_module
from policyopt.codegen.tape import ONE, Table, Tape, loops_of, tape_of
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs import Aside
from policyopt.problem.arrays import Array
from policyopt.version import __version__

__all__ = ["LANES", "Build", "Kernel", "in_every_lane", "lane_array", "processor"]
KEPT_IN_MEMORY, TAPES_IN_MEMORY = 64, 8

MAX_COMPILED_OPERATIONS = 50_000  # longer straight-line code runs no faster than a tape
SLOW_TO_COMPILE = 2_000  # operations. Such a function is compiled on a spare core
_ALIGNMENT = 64
_loading = threading.Lock()  # two threads may ask for the same code at once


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
    tuned: bool = True  # it will be run often enough to repay compiling
    derivative: Derivative | None = None  # to compile in the function's place
    fed_back: tuple[int, int] | None = None
    """The input and the output of a recurrence whose earlier values are not needed. Pass one repeated row for each."""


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
        self._build = build
        source = _source_of(function)
        self._source: _Source | None = source
        self._tape = None
        if not build.tuned or function.n_instructions() > MAX_COMPILED_OPERATIONS:
            forwards = build.derivative if build.derivative and not build.derivative.reverse else None
            self._tape = _tape_of(source, build.shared, forwards)
            self._source = None
        self._processor = processor()
        self._code = self._compile()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_code": self._wait_for_code()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if self._processor != processor():
            self._processor = processor()
            self._code = self._compile()

    def _wait_for_code(self) -> bytes:
        return self._code if isinstance(self._code, bytes) else self._code.result()

    def _compile(self) -> bytes | Aside[bytes]:
        return _machine_code() if self._source is None else _object_code(self._source, self._build)

    def __call__(self, *arrays: Array) -> None:
        self.prepared(*arrays)(len(arrays[0]))

    def fed_back_to(self, rows: int) -> int:
        """Which holds a recurrence's result after so many rows: 0 for its input, and 1 for its output."""
        return rows % 2 if self._tape is None else 0

    def prepared(self, *arrays: Array) -> "Call":
        """The kernel on these arrays, checked once, to be called many times."""
        for array, shape in zip(arrays, self._shapes, strict=True):
            if array.shape != (len(arrays[0]), *shape) or array.dtype != float or not array[0].flags.c_contiguous:
                raise ValueError(f"a kernel needs {len(arrays[0])} contiguous rows of {shape}; got {array.shape}")
        with _loading:
            loaded = _load(self._wait_for_code())
        if self._tape is None:
            return Call(loaded, arrays, [])
        if self._build.fed_back:  # a tape has read all that it needs before it writes
            read, written = self._build.fed_back
            arrays = (*arrays[:written], arrays[read], *arrays[written + 1 :])
        tape = self._tape
        work = [lane_array(len(tape.operands)) for _ in range(2)]
        work[0][ONE] = 1
        loops = loops_of(tape, self._build.derivative)
        return Call(loaded, arrays, [loops, tape.operands, tape.terms, tape.nodes_of, tape.pool.copy(), *work])


class Call:
    """A kernel with its arrays. Call it with the number of rows to run, and the number to skip first."""

    def __init__(self, loaded: "_Loaded", arrays: tuple[Array, ...], tables: list[Array | Table]) -> None:
        """`tables` are those of a tape. Straight-line code has none."""
        self._loaded = loaded
        self._arrays = arrays  # which must outlive their addresses
        self._tables = tables
        self._layout = np.array([(array.ctypes.data, array.strides[0]) for array in arrays], dtype=np.int64)
        self._header = np.array([*map(len, tables[:1]), *(table.ctypes.data for table in tables)], dtype=np.int64)
        self._addresses = self._layout.ctypes.data, self._header.ctypes.data

    def __call__(self, rows: int, skipped: int = 0) -> None:
        stop_if_interrupted()
        if not 0 <= skipped < skipped + rows <= len(self._arrays[0]):
            raise ValueError(f"there are {len(self._arrays[0])} rows; got {rows} after {skipped}")
        if not skipped:
            self._loaded.run(rows, *self._addresses)
            return
        layout = self._layout.copy()
        layout[:, 0] += skipped * layout[:, 1]
        self._loaded.run(rows, layout.ctypes.data, self._addresses[1])


@dataclass(frozen=True)
class _Source:
    """A function that is compared and hashed by the digest of its contents."""

    digest: str
    function: ca.Function = field(compare=False)


@lru_cache(maxsize=1)  # a function's derivative is compiled straight after it
def _source_of(function: ca.Function) -> _Source:
    return _Source(hashlib.sha256(function.serialize().encode()).hexdigest(), function)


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


def _target(effort: int) -> llvm.TargetMachine:
    triple, name, features = processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=effort, reloc="pic", jit=True
    )


@cache
def _toolchain() -> str:
    """All that machine code depends on besides the function: the processor, the versions, and this package's text."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    own = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return repr((processor(), __version__, ca.__version__, llvmlite.__version__, llvm.llvm_version_info, own))


def _key(*parts: object) -> str:
    return hashlib.sha256(repr((parts, _toolchain())).encode()).hexdigest()


def _cached(make: Callable[[], bytes], *parts: object) -> bytes:
    key = _key(*parts)
    if (data := disk.read(key)) is None:
        disk.write(key, data := make())
    return data


@lru_cache(maxsize=KEPT_IN_MEMORY)
def _object_code(source: _Source, build: Build) -> bytes | Aside[bytes]:
    if (code := disk.read(_key(source.digest, build))) is not None:
        return code
    make = partial(_cached, partial(compile_function, source.function, build), source.digest, build)
    return Aside(make) if source.function.n_instructions() > SLOW_TO_COMPILE else make()


@lru_cache(maxsize=TAPES_IN_MEMORY)
def _tape_of(source: _Source, shared: tuple[int, ...], derivative: Derivative | None) -> Tape:
    def record() -> bytes:
        return tape_of(derivative.of(source.function) if derivative else source.function, shared).to_bytes()

    return Tape.from_bytes(_cached(record, "tape", source.digest, shared, derivative))


@cache
def _machine_code() -> bytes:
    return _cached(lambda: _emit_object(machine_module()), "machine")


def compile_function(function: ca.Function, build: Build) -> bytes:
    """Straight-line object code for this processor. This is the slow step, which the caches avoid."""
    function = build.derivative.of(function) if build.derivative else function
    return _emit_object(module_for(function, build.shared, build.fed_back))


def _emit_object(text: str) -> bytes:
    module = llvm.parse_assembly(text)
    module.triple = processor()[0]
    return bytes(_target(1).emit_object(module))


@dataclass(frozen=True, eq=False)
class _Loaded:
    engine: llvm.ExecutionEngine  # which owns the code's memory
    run: Callable[[int, int, int], None]


@lru_cache(maxsize=KEPT_IN_MEMORY)
def _load(code: bytes) -> _Loaded:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    return _Loaded(engine, signature(engine.get_function_address("run")))
