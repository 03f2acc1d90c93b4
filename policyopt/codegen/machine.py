"""LLVM IR for the virtual machine that runs any tape, forwards and in reverse, with a loop for each operation."""

import casadi as ca

from policyopt.codegen import tape
from policyopt.codegen.ir import BINARY, BITS, LANES, MASK, UNARY, VECTOR, Emitter

TABLES = ("operands", "terms", "nodes", "pool", "values", "bars")
"""What `run` is given the addresses of, after the count of its loops and their own address."""

_PARAMETERS = ", ".join(["i64 %first, i64 %last, i64 %extra, ptr %cells", *(f"ptr noalias %{name}" for name in TABLES)])
_ZERO = "zeroinitializer"
_EMPTY_SUM = "splat (double -0.0)"  # +0.0 would lose the sign of a sum that is -0.0
_UNUSED = _EMPTY_SUM
"""The adjoint of a node that no result depends on, as in a branch that was not taken.

It passes nothing on, even through an infinite derivative. An adjoint that merely comes to zero is always +0.0, and
gives NaN there. Adding -0.0 changes no number, so the mark needs no storage of its own.
"""


def machine_module() -> str:
    """The text of a module whose `run` takes a count of rows, each argument's address and stride, and a tape."""
    loops = {
        tape.READ: _Loop().read(),
        tape.POOL: _Loop().pool(),
        tape.WRITE: _Loop().write("values"),
        tape.WRITE_BAR: _Loop().write("bars"),
        tape.CLEAR: _Loop().clear(),
        tape.SEED: _Loop().seed(),
        tape.SUM: _Loop().sum(1),
        tape.LONG_SUM: _Loop().sum(tape.UNROLLED),
        tape.SUM + tape.BACKWARDS: _Loop().sum_back(1),
        tape.LONG_SUM + tape.BACKWARDS: _Loop().sum_back(tape.UNROLLED),
    }
    for op in (*UNARY, *BINARY):
        loops[op] = _Loop().operation(op)
        loops[op + tape.BACKWARDS] = _Loop().operation_back(op)
    declarations = sorted({line for loop in loops.values() for line in loop.declarations})
    return "\n".join([*declarations, *(loop.function(kind) for kind, loop in loops.items()), _driver(list(loops))])


def _driver(kinds: list[int]) -> str:
    """The text of `run`, which goes through the tape's loops for each row, and calls the function for each kind."""
    header = [f"%h{k} = getelementptr i64, ptr %tape, i64 {k}" for k in range(2 + len(TABLES))]
    header += ["%count = load i64, ptr %h0"]
    header += [f"%{name} = load ptr, ptr %h{k}" for k, name in enumerate(("loops", *TABLES), start=1)]
    loop = [
        f"%at{k} = getelementptr [4 x i32], ptr %loops, i64 %k, i64 {k}\n%n{k} = load i32, ptr %at{k}\n"
        f"%{name} = zext i32 %n{k} to i64"
        for k, name in enumerate(("kind", "first", "last", "extra"))
    ]
    of_argument = [tape.READ, tape.WRITE, tape.WRITE_BAR, tape.SEED, tape.POOL]
    find_cells = (
        "%place{0} = getelementptr [2 x i64], ptr %layout, i64 %extra, i64 0\n%base{0} = load ptr, ptr %place{0}\n"
        "%gap{0} = getelementptr i64, ptr %place{0}, i64 1\n%stride{0} = load i64, ptr %gap{0}\n"
        "%offset{0} = mul i64 %stride{0}, %row\n%cells{0} = getelementptr i8, ptr %base{0}, i64 %offset{0}\n"
    )
    # Shared numbers that are the same in every row are pooled once.
    unless_pooled = (
        "%still = icmp eq i64 %stride{0}, 0\n%later = icmp ne i64 %row, 0\n%known = and i1 %still, %later\n"
        "br i1 %known, label %next, label %fresh\nfresh:\n"
    )
    cases = []
    for kind in kinds:
        before = find_cells if kind in of_argument else ""
        if kind == tape.POOL:
            before += unless_pooled
        cells = f"%cells{kind}" if kind in of_argument else "null"
        arguments = ", ".join([f"i64 %first, i64 %last, i64 %extra, ptr {cells}", *(f"ptr %{one}" for one in TABLES)])
        cases.append(f"case{kind}:\n{before.format(kind)}call void @loop{kind}({arguments})\nbr label %next")
    return "\n".join(
        [
            "define void @run(i64 %rows, ptr %layout, ptr %tape) nounwind {\nentry:",
            *header,
            "br label %each_row\neach_row:\n%row = phi i64 [0, %entry], [%next_row, %row_done]\nbr label %each_loop",
            "each_loop:\n%k = phi i64 [0, %each_row], [%next_k, %next]",
            *loop,
            f"switch i64 %kind, label %next [{' '.join(f'i64 {kind}, label %case{kind}' for kind in kinds)}]",
            *cases,
            "next:\n%next_k = add i64 %k, 1\n%more = icmp slt i64 %next_k, %count",
            "br i1 %more, label %each_loop, label %row_done",
            "row_done:\n%next_row = add i64 %row, 1\n%more_rows = icmp slt i64 %next_row, %rows",
            "br i1 %more_rows, label %each_row, label %done\ndone:\nret void\n}",
        ]
    )


class _Loop(Emitter):
    """The body of a loop over `%i`, from `%first` up to but not including `%last`. It must run at least once."""

    def function(self, kind: int) -> str:
        return "\n".join(
            [
                f"define internal void @loop{kind}({_PARAMETERS}) noinline nounwind {{\nentry:\nbr label %loop",
                "loop:\n%i = phi i64 [%first, %entry], [%on, %end]",
                *self.lines,
                "br label %end\nend:\n%on = add i64 %i, 1\n%more = icmp slt i64 %on, %last",
                "br i1 %more, label %loop, label %done\ndone:\nret void\n}",
            ]
        )

    def read(self) -> "_Loop":
        return self._store(self._vector("cells", self._pair("operands", "%i", 0)), "values", "%i")

    def pool(self) -> "_Loop":
        number = self.named(f"load double, ptr {self.named(f'getelementptr double, ptr %cells, i64 {self._cell()}')}")
        for side, value in enumerate((number, self.named(f"fneg double {number}"))):
            place = self.named(f"getelementptr [2 x double], ptr %pool, i64 %i, i64 {side}")
            self.lines.append(f"store double {value}, ptr {place}")
        return self

    def write(self, table: str) -> "_Loop":
        return self._store(self._vector(table, self._node()), "cells", self._cell())

    def clear(self) -> "_Loop":
        return self._store(_UNUSED, "bars", "%i")

    def seed(self) -> "_Loop":
        return self._add_to_bar(self._node(), self._vector("cells", self._cell()), _ZERO)

    def operation(self, op: int) -> "_Loop":
        operands = [self._vector("values", slot) for slot in self._operands(op)]
        return self._store(self.operate(op, *operands), "values", "%i")

    def operation_back(self, op: int) -> "_Loop":
        slots = self._operands(op)
        operands, weight = ca.SX.sym("x", len(slots)), ca.SX.sym("weight")
        result = ca.SX.unary(op, operands) if op in UNARY else ca.SX.binary(op, operands[0], operands[1])
        formulas = ca.densify(ca.reverse([result], [operands], [[weight]])[0][0])
        values = [self._vector("values", slot) for slot in slots]
        bar = self._vector("bars", "%i")
        adjoints = self.inlined(ca.Function("adjoints", [operands, weight], [formulas]), [values, [bar]])
        for side, slot in enumerate(slots):
            if formulas[side].is_zero():  # as for a comparison
                continue
            passed = bar
            if op == ca.OP_IF_ELSE_ZERO:
                passed = self.choose("oeq", values[0], _ZERO, _UNUSED, bar)
            elif op in (ca.OP_FMIN, ca.OP_FMAX):
                passed = self.choose("une", values[side], self._vector("values", "%i"), _UNUSED, bar)
            self._add_to_bar(slot, adjoints[side], self._is_unused(passed))
        return self

    def sum(self, unrolled: int) -> "_Loop":
        """A row of a sparse product. It keeps `unrolled` running totals, so that the additions can overlap."""
        terms = self._over_terms(
            unrolled, [f"%total{k} = phi {VECTOR} [{_EMPTY_SUM}, %loop], [%sum{k}, %terms_]" for k in range(unrolled)]
        )
        for k, (node, factor) in enumerate(terms):
            product = self.arithmetic("fmul", factor, self._vector("values", node))
            self.lines.append(f"%sum{k} = fadd contract {VECTOR} %total{k}, {product}")
        self._after_terms(unrolled)
        sums = [f"%sum{k}" for k in range(unrolled)]
        while len(sums) > 1:
            sums = [*sums[2:], self.arithmetic("fadd", *sums[:2])]
        return self._store(sums[0], "values", "%i")

    def sum_back(self, unrolled: int) -> "_Loop":
        weight = self._vector("bars", "%i")
        unused = self._is_unused(weight)
        for node, factor in self._over_terms(unrolled, []):
            self._add_to_bar(node, self.arithmetic("fmul", factor, weight), unused)
        self._after_terms(unrolled)
        return self

    def _over_terms(self, unrolled: int, phis: list[str]) -> list[tuple[str, str]]:
        begin = self._pair("operands", "%i", 0)
        self.lines += [f"%stop = add i64 {begin}, %extra", "br label %terms_\nterms_:"]
        self.lines += [f"%j = phi i64 [{begin}, %loop], [%next_j, %terms_]", *phis]
        terms = []
        for k in range(unrolled):
            term = self.named(f"add i64 %j, {k}")
            terms.append((self._pair("terms", term, 0), self.broadcast("%pool", self._pair("terms", term, 1))))
        return terms

    def _after_terms(self, unrolled: int) -> None:
        self.lines += [f"%next_j = add i64 %j, {unrolled}", "%again = icmp slt i64 %next_j, %stop"]
        self.lines.append("br i1 %again, label %terms_, label %summed\nsummed:")

    def _operands(self, op: int) -> list[str]:
        return [self._pair("operands", "%i", side) for side in range(1 if op in UNARY else 2)]

    def _cell(self) -> str:
        return self.named("sub i64 %i, %first")

    def _node(self) -> str:
        return self._index(self.named("getelementptr i32, ptr %nodes, i64 %i"))

    def _pair(self, table: str, row: str, side: int) -> str:
        return self._index(self.named(f"getelementptr [2 x i32], ptr %{table}, i64 {row}, i64 {side}"))

    def _index(self, place: str) -> str:
        return self.named(f"zext i32 {self.named(f'load i32, ptr {place}')} to i64")

    def _place(self, table: str, index: str) -> str:
        return self.named(f"getelementptr [{LANES} x double], ptr %{table}, i64 {index}")

    def _vector(self, table: str, index: str) -> str:
        return self.named(f"load {VECTOR}, ptr {self._place(table, index)}, align 8")

    def _store(self, value: str, table: str, index: str) -> "_Loop":
        self.lines.append(f"store {VECTOR} {value}, ptr {self._place(table, index)}, align 8")
        return self

    def _is_unused(self, bar: str) -> str:
        bits = [self.named(f"bitcast {VECTOR} {value} to {BITS}") for value in (bar, _UNUSED)]
        return self.named(f"icmp eq {BITS} {bits[0]}, {bits[1]}")

    def _add_to_bar(self, slot: str, value: str, unused: str) -> "_Loop":
        """Add to an adjoint, except in the lanes that are `unused`."""
        before = self._vector("bars", slot)
        after = self.arithmetic("fadd", self.arithmetic("fadd", before, _ZERO), value)  # the first sum drops the mark
        return self._store(self.named(f"select {MASK} {unused}, {VECTOR} {before}, {VECTOR} {after}"), "bars", slot)
