"""Compile a CasADi function to machine code with LLVM, so that no C compiler is needed.

The code works on several policies at once, one in each vector lane, and loops over rows of its arguments. Passing
two overlapping views of one array, a row apart, turns that loop into a recurrence.
"""

import ctypes
import math
import struct
import zlib
from collections.abc import Collection
from functools import cache, lru_cache
from typing import Any

import casadi as ca
import llvmlite.binding as llvm
import numpy as np

from policyopt.errors import PolicyoptError
from policyopt.interrupts import stop_if_interrupted
from policyopt.problem.arrays import Array
from policyopt.problem.replay import instructions

LANES = 4
_V, _BITS, _MASK = (f"<{LANES} x {element}>" for element in ("double", "i64", "i1"))
_ARITHMETIC = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul", ca.OP_DIV: "fdiv"}
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_INTRINSICS = {
    ca.OP_LOG: "log",
    ca.OP_SQRT: "sqrt",
    ca.OP_SIN: "sin",
    ca.OP_COS: "cos",
    ca.OP_TANH: "tanh",
    ca.OP_FABS: "fabs",
    ca.OP_POW: "pow",
    ca.OP_CONSTPOW: "pow",
}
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
    """

    def __init__(self, function: ca.Function, shared: Collection[int] = ()) -> None:
        stop_if_interrupted()
        sizes = [function.nnz_in(i) for i in range(function.n_in())]
        sizes += [function.nnz_out(i) for i in range(function.n_out())]
        self._shapes = [(size,) if index in shared else (size, LANES) for index, size in enumerate(sizes)]
        self._source = zlib.compress(_Writer(function, shared).module().encode(), 1)
        self._processor, self._code = processor(), _compiled(self._source)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._processor != processor():
            self._processor, self._code = processor(), _compiled(self._source)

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


def _target() -> Any:
    triple, name, features = processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=1, reloc="pic", jit=True
    )


@lru_cache(maxsize=32)
def _compiled(source: bytes) -> bytes:
    module = llvm.parse_assembly(zlib.decompress(source).decode())
    module.triple = processor()[0]
    return bytes(_target().emit_object(module))


@cache
def _load(code: bytes) -> tuple[Any, Any]:
    """The engine, which owns the code's memory, and the function in it."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)(engine.get_function_address("run"))


def _constant(number: float) -> str:
    return f"splat (double 0x{struct.pack('>d', number).hex()})"


class _Writer:
    """Translates CasADi's instructions, one by one, into LLVM's."""

    def __init__(self, function: ca.Function, shared: Collection[int]) -> None:
        self.function, self.shared = function, shared
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def module(self) -> str:
        function, arguments = self.function, range(self.function.n_in() + self.function.n_out())
        slots: dict[int, str] = {}
        for op, reads, writes in instructions(function):
            if op == ca.OP_CONST:
                slots[writes[0]] = _constant(reads)
            elif op == ca.OP_INPUT:
                slots[writes[0]] = self._read(*reads)
            elif op == ca.OP_OUTPUT:
                place = self._emit(f"getelementptr {_V}, ptr %a{function.n_in() + writes[0]}, i64 {writes[1]}")
                self.lines.append(f"store {_V} {slots[reads[0]]}, ptr {place}, align 8")
            else:
                slots[writes[0]] = self._operation(op, *(slots[slot] for slot in reads))
        pointers = [
            f"%pp{i} = getelementptr i64, ptr %layout, i64 {2 * i}\n%p{i} = load ptr, ptr %pp{i}\n"
            f"%ps{i} = getelementptr i64, ptr %layout, i64 {2 * i + 1}\n%s{i} = load i64, ptr %ps{i}\n"
            f"%o{i} = mul i64 %s{i}, %row\n%a{i} = getelementptr i8, ptr %p{i}, i64 %o{i}"
            for i in arguments
        ]
        return "\n".join(
            [
                *sorted(self.declarations),
                f"define internal void @row({', '.join(f'ptr noalias %a{i}' for i in arguments)}) noinline nounwind {{",
                *self.lines,
                "ret void\n}",
                "define void @run(i64 %rows, ptr %layout) nounwind {\nentry:\nbr label %loop",
                "loop:\n%row = phi i64 [0, %entry], [%next, %loop]",
                *pointers,
                f"call void @row({', '.join(f'ptr %a{i}' for i in arguments)})",
                "%next = add i64 %row, 1\n%more = icmp slt i64 %next, %rows\nbr i1 %more, label %loop, label %done",
                "done:\nret void\n}",
            ]
        )

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _read(self, argument: int, index: int) -> str:
        element = "double" if argument in self.shared else _V
        place = self._emit(f"getelementptr {element}, ptr %a{argument}, i64 {index}")
        value = self._emit(f"load {element}, ptr {place}, align 8")
        if argument not in self.shared:
            return value
        first = self._emit(f"insertelement {_V} poison, double {value}, i32 0")
        return self._emit(f"shufflevector {_V} {first}, {_V} poison, <{LANES} x i32> zeroinitializer")

    def _float(self, op: str, a: str, b: str) -> str:
        return self._emit(f"{op} contract {_V} {a}, {b}")

    def _choose(self, comparison: str, a: str, b: str, yes: str, no: str) -> str:
        mask = self._emit(f"fcmp {comparison} {_V} {a}, {b}")
        return self._emit(f"select {_MASK} {mask}, {_V} {yes}, {_V} {no}")

    def _operation(self, op: int, a: str, b: str = "") -> str:
        zero, one = _constant(0.0), _constant(1.0)
        if op in _ARITHMETIC:
            return self._float(_ARITHMETIC[op], a, b)
        if op in _COMPARISONS:
            return self._choose(_COMPARISONS[op], a, b, one, zero)
        if op in _INTRINSICS:
            name, operands = f"@llvm.{_INTRINSICS[op]}.v{LANES}f64", [a, b] if b else [a]
            self.declarations.add(f"declare {_V} {name}({', '.join([_V] * len(operands))})")
            return self._emit(f"call {_V} {name}({', '.join(f'{_V} {operand}' for operand in operands)})")
        match op:
            case ca.OP_ASSIGN:
                return a
            case ca.OP_NEG:
                return self._emit(f"fneg contract {_V} {a}")
            case ca.OP_SQ:
                return self._float("fmul", a, a)
            case ca.OP_TWICE:
                return self._float("fadd", a, a)
            case ca.OP_INV:
                return self._float("fdiv", one, a)
            case ca.OP_FMIN:
                return self._choose("ogt", a, b, b, a)
            case ca.OP_FMAX:
                return self._choose("olt", a, b, b, a)
            case ca.OP_SIGN:
                return self._choose("olt", a, zero, _constant(-1.0), self._choose("ogt", a, zero, one, zero))
            case ca.OP_NOT:
                return self._choose("oeq", a, zero, one, zero)
            case ca.OP_IF_ELSE_ZERO:
                return self._choose("oeq", a, zero, zero, b)
            case ca.OP_EXP:
                return self._exp(a)
        raise PolicyoptError(f"the compiler does not know CasADi's operation number {op}")

    def _exp(self, x: str) -> str:
        """2**n * exp(r), with n the whole number nearest x / ln 2.

        LLVM would call the C library once for each lane, and set every register aside to do so.
        """
        lowest, highest, rounder = _constant(-708.0), _constant(709.0), _constant(1.5 * 2.0**52 + 1023)
        x = self._choose("olt", x, lowest, lowest, self._choose("ogt", x, highest, highest, x))
        shifted = self._float("fadd", self._float("fmul", x, _constant(1 / math.log(2))), rounder)
        n = self._float("fsub", shifted, rounder)  # the sum's last bits hold n + 1023, the exponent of 2**n
        ln2_head, ln2_tail = 0.6931471803691238, 1.9082149292705877e-10
        for part in (ln2_head, ln2_tail):
            x = self._float("fsub", x, self._float("fmul", n, _constant(part)))
        series = _constant(1 / math.factorial(12))
        for power in reversed(range(12)):
            series = self._float("fadd", self._float("fmul", series, x), _constant(1 / math.factorial(power)))
        bits = self._emit(f"bitcast {_V} {shifted} to {_BITS}")
        bits = self._emit(f"shl {_BITS} {bits}, splat (i64 52)")
        return self._float("fmul", series, self._emit(f"bitcast {_BITS} {bits} to {_V}"))
