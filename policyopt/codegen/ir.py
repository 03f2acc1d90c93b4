"""LLVM IR for a CasADi function, with each number a vector of lanes. Operations match CasADi's, even for NaN."""

import math
import re
import struct
from collections.abc import Collection
from itertools import permutations

import casadi as ca

from policyopt.errors import PolicyoptError
from policyopt.problem.expressions.replay import instructions, replay

LANES = 4
LONG, BLOCK = 20_000, 1_000
"""LLVM's time grows faster than a block's length, so a long function is cut up by jumps that it cannot remove."""
VECTOR, BITS, MASK = (f"<{LANES} x {element}>" for element in ("double", "i64", "i1"))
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
_OF_TWO = (ca.OP_POW, ca.OP_CONSTPOW, ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO, ca.OP_AND, ca.OP_OR)
BINARY = (*_ARITHMETIC, *_COMPARISONS, *_OF_TWO)
_OF_ONE = (ca.OP_ASSIGN, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE, ca.OP_INV, ca.OP_SIGN, ca.OP_NOT, ca.OP_EXP)
UNARY = (*_OF_ONE, *(op for op in _INTRINSICS if op not in BINARY))
_IN_MEMORY = re.compile(r"splat \(double \w+\)|%in\w+")


# The processor cannot predict reads that go backwards and in no order within a row, so the next row is prefetched.
_PREFETCH = """declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
define internal void @prefetch(ptr %row, i64 %stride, i64 %bytes) nounwind {
entry:
%next = getelementptr i8, ptr %row, i64 %stride
%still = icmp eq i64 %stride, 0
br i1 %still, label %done, label %loop
loop:
%at = phi i64 [0, %entry], [%on, %loop]
%line = getelementptr i8, ptr %next, i64 %at
call void @llvm.prefetch.p0(ptr %line, i32 0, i32 2, i32 1)
%on = add i64 %at, 64
%more = icmp slt i64 %on, %bytes
br i1 %more, label %loop, label %done
done:
ret void
}"""


def module_for(function: ca.Function, shared: Collection[int], fed_back: tuple[int, int] | None) -> str:
    """The text of a module whose function `run` takes a count of rows, and each argument's address and stride."""
    return _Writer(function, shared).module(fed_back)


def _argument_sizes(function: ca.Function) -> list[int]:
    """The sizes of its inputs, and then of its outputs."""
    return [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]


def _constant(number: float) -> str:
    return f"splat (double 0x{struct.pack('>d', number).hex()})"


class Emitter:
    """Writes the lines of one function, with an instruction or a few for each of CasADi's operations."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def named(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def broadcast(self, array: str, index: str, qualifier: str = "") -> str:
        """One number of an array, in every lane."""
        place = self.named(f"getelementptr double, ptr {array}, i64 {index}")
        value = self.named(f"load {qualifier}double, ptr {place}, align 8")
        first = self.named(f"insertelement {VECTOR} poison, double {value}, i32 0")
        return self.named(f"shufflevector {VECTOR} {first}, {VECTOR} poison, <{LANES} x i32> zeroinitializer")

    def inlined(self, function: ca.Function, inputs: list[list[str]]) -> list[str]:
        """Add the instructions of a small function, and return the names of its one output's entries."""
        return replay(function, inputs, _constant, self.operate)

    def _emit(self, instruction: str) -> str:
        return self.named(instruction)

    def arithmetic(self, op: str, a: str, b: str) -> str:
        return self._emit(f"{op} contract {VECTOR} {a}, {b}")

    def choose(self, comparison: str, a: str, b: str, yes: str, no: str) -> str:
        """In each lane, `yes` if a and b compare so, and otherwise `no`."""
        mask = self._emit(f"fcmp {comparison} {VECTOR} {a}, {b}")
        return self._emit(f"select {MASK} {mask}, {VECTOR} {yes}, {VECTOR} {no}")

    def operate(self, op: int, a: str, b: str = "") -> str:
        zero, one = _constant(0.0), _constant(1.0)
        if op in _ARITHMETIC:
            return self.arithmetic(_ARITHMETIC[op], a, b)
        if op in _COMPARISONS:
            return self.choose(_COMPARISONS[op], a, b, one, zero)
        if op in _INTRINSICS:
            name = f"@llvm.{_INTRINSICS[op]}.v{LANES}f64"
            operands = [a, b] if b else [a]
            self.declarations.add(f"declare {VECTOR} {name}({', '.join([VECTOR] * len(operands))})")
            return self._emit(f"call {VECTOR} {name}({', '.join(f'{VECTOR} {operand}' for operand in operands)})")
        match op:
            case ca.OP_ASSIGN:
                return a
            case ca.OP_NEG:
                return self._emit(f"fneg contract {VECTOR} {a}")
            case ca.OP_SQ:
                return self.arithmetic("fmul", a, a)
            case ca.OP_TWICE:
                return self.arithmetic("fadd", a, a)
            case ca.OP_INV:
                return self.arithmetic("fdiv", one, a)
            case ca.OP_FMIN:
                return self.choose("uno", a, a, b, self.choose("ogt", a, b, b, a))
            case ca.OP_FMAX:
                return self.choose("uno", a, a, b, self.choose("olt", a, b, b, a))
            case ca.OP_SIGN:
                return self.choose("olt", a, zero, _constant(-1.0), self.choose("ogt", a, zero, one, a))
            case ca.OP_NOT:
                return self.choose("oeq", a, zero, one, zero)
            case ca.OP_IF_ELSE_ZERO:
                return self.choose("oeq", a, zero, zero, b)
            case ca.OP_AND:
                return self.choose("oeq", a, zero, zero, self.choose("oeq", b, zero, zero, one))
            case ca.OP_OR:
                return self.choose("une", a, zero, one, self.choose("une", b, zero, one, zero))
            case ca.OP_EXP:
                return self._exp(a)
        raise PolicyoptError(f"the compiler does not know CasADi's operation number {op}")

    def _exp(self, x: str) -> str:
        """2**n * exp(r), with n the whole number nearest x / ln 2.

        LLVM would call the C library once for each lane, and set every register aside to do so.
        """
        lowest, highest = _constant(-746.0), _constant(710.0)  # beyond which it is 0, or infinite, all the same
        rounder = _constant(1.5 * 2.0**52 + 2046)
        x = self.choose("olt", x, lowest, lowest, self.choose("ogt", x, highest, highest, x))
        shifted = self.arithmetic("fadd", self.arithmetic("fmul", x, _constant(1 / math.log(2))), rounder)
        n = self.arithmetic("fsub", shifted, rounder)  # the sum's last bits hold n + 2046
        ln2_head, ln2_tail = 0.6931471803691238, 1.9082149292705877e-10
        for part in (ln2_head, ln2_tail):
            x = self.arithmetic("fsub", x, self.arithmetic("fmul", n, _constant(part)))
        series = _constant(1 / math.factorial(12))
        for power in reversed(range(12)):
            series = self.arithmetic("fadd", self.arithmetic("fmul", series, x), _constant(1 / math.factorial(power)))
        # 2**n may be out of range when the result is not, so it is applied in two halves.
        bits = self._emit(f"bitcast {VECTOR} {shifted} to {BITS}")
        half = self._emit(f"lshr {BITS} {bits}, splat (i64 1)")
        for exponent in (half, self._emit(f"sub {BITS} {bits}, {half}")):
            power_of_two = self._emit(f"shl {BITS} {exponent}, splat (i64 52)")
            factor = self._emit(f"bitcast {BITS} {power_of_two} to {VECTOR}")
            series = self._emit(f"fmul {VECTOR} {series}, {factor}")  # if fused with a sum, it would not overflow
        return series


class _Writer(Emitter):
    """Translates CasADi's instructions, one by one, into straight-line code."""

    def __init__(self, function: ca.Function, shared: Collection[int]) -> None:
        super().__init__()
        self.function = function
        self.shared = shared
        self.constants: dict[str, int] = {}

    def module(self, fed_back: tuple[int, int] | None) -> str:
        function = self.function
        arguments = range(self.function.n_in() + self.function.n_out())
        slots: dict[int, str] = {}
        for count, (op, reads, writes) in enumerate(instructions(function), start=1):
            if count % BLOCK == 0 and function.n_instructions() > LONG:
                self.lines.append(f'callbr void asm sideeffect "", ""() to label %b{count} []\nb{count}:')
            if op == ca.OP_CONST:
                slots[writes[0]] = _constant(reads)
            elif op == ca.OP_INPUT:
                slots[writes[0]] = f"%in{reads[0]}_{reads[1]}"
            elif op == ca.OP_OUTPUT:
                place = self._emit(f"getelementptr {VECTOR}, ptr %a{function.n_in() + writes[0]}, i64 {writes[1]}")
                self.lines.append(self._fetched(f"store {VECTOR} {slots[reads[0]]}, ptr {place}, align 8"))
            else:
                slots[writes[0]] = self.operate(op, *(slots[slot] for slot in reads))
        pointers = [
            f"%pp{i} = getelementptr i64, ptr %layout, i64 {2 * i}\n%p{i} = load ptr, ptr %pp{i}\n"
            f"%ps{i} = getelementptr i64, ptr %layout, i64 {2 * i + 1}\n%s{i} = load i64, ptr %ps{i}\n"
            f"%o{i} = mul i64 %s{i}, %row\n%a{i} = getelementptr i8, ptr %p{i}, i64 %o{i}"
            for i in arguments
        ]
        pointers += [
            f"call void @prefetch(ptr %a{i}, i64 %s{i}, i64 {8 * size * (1 if i in self.shared else LANES)})"
            for i, size in enumerate(_argument_sizes(function))
        ]
        # In odd rows the two change places, so what one row wrote is what the next one reads.
        passed = [f"%{'w' if i in (fed_back or ()) else 'a'}{i}" for i in arguments]
        pointers.append("%odd = trunc i64 %row to i1")
        for i, other in permutations(fed_back or (), 2):
            pointers.append(f"%w{i} = select i1 %odd, ptr %a{other}, ptr %a{i}")
        table = ", ".join(f"{VECTOR} {constant}" for constant in self.constants)
        declared = ", ".join(f"ptr noalias %a{i}" for i in arguments)
        return "\n".join(
            [
                *sorted(self.declarations),
                _PREFETCH,
                f"@constants = internal constant [{len(self.constants)} x {VECTOR}] [{table}], align 64",
                f"define internal void @row(ptr %constants, {declared}) noinline nounwind {{",
                *self.lines,
                "ret void\n}",
                "define void @run(i64 %rows, ptr %layout, ptr %unused) nounwind {\nentry:\nbr label %loop",
                "loop:\n%row = phi i64 [0, %entry], [%next, %loop]",
                *pointers,
                f"call void @row(ptr @constants, ptr {', ptr '.join(passed)})",
                "%next = add i64 %row, 1\n%more = icmp slt i64 %next, %rows\nbr i1 %more, label %loop, label %done",
                "done:\nret void\n}",
            ]
        )

    def _emit(self, instruction: str) -> str:
        return self.named(self._fetched(instruction))

    def _fetched(self, instruction: str) -> str:
        """Read each constant and input afresh wherever it is used.

        Left to itself, LLVM reads it once, runs out of registers, and copies it to the stack in every row.
        """

        def fetch(operand: re.Match[str]) -> str:
            if operand[0].startswith("%in"):
                argument, index = map(int, operand[0].removeprefix("%in").split("_"))
                return self._load(f"%a{argument}", index, argument in self.shared)
            return self._load("%constants", self.constants.setdefault(operand[0], len(self.constants)), False)

        return _IN_MEMORY.sub(fetch, instruction)

    def _load(self, array: str, index: int, shared: bool) -> str:
        if shared:
            return self.broadcast(array, str(index), "volatile ")
        place = self.named(f"getelementptr {VECTOR}, ptr {array}, i64 {index}")
        return self.named(f"load volatile {VECTOR}, ptr {place}, align 8")
