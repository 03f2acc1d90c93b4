"""Write expressions in Python. An `Expr` only builds the text that a problem file would hold."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias, Union

from policyopt.errors import InputError

_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)

Term: TypeAlias = Union["Expr", str, float, Sequence["Term"]]
"""An expression, its text, a number, or a list (or array) by band."""


def _operator(symbol: str, binding: int, reflected: bool = False) -> Callable[["Expr", Term], "Expr"]:
    """The method for a binary operator of this precedence. A `reflected` one has the `Expr` on its right."""

    def method(self: "Expr", other: Term) -> "Expr":
        left, right = (expression(other), self) if reflected else (self, expression(other))
        # A power groups from the right, so one on its left needs brackets.
        left_text = left._bracketed(binding + 1 if symbol == "**" else binding)
        return Expr(f"{left_text} {symbol} {right._bracketed(binding + 1)}", binding)

    return method


class Expr:
    """An expression over a model's names, built with `+ - * / ** @`, with labels as in `I["65+"]`, and comparisons.

    Comparisons are joined into a condition with `&`, `|` and `~`, as in NumPy.

    Args:
        text: A name, or any expression as a problem file would hold it.

    Examples:
        >>> beta, I = Expr("beta"), Expr("I")
        >>> (1 - 0.5 * beta) * I
        Expr('(1 - 0.5 * beta) * I')
    """

    __array_ufunc__ = None  # makes NumPy hand `array * expr` over to the methods below

    def __init__(self, text: str, _binding: int | None = None) -> None:
        self._text = text
        if _binding is None:
            _binding = _ATOM if text.isidentifier() else _COMPARISON
        self._binding = _binding

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"Expr({self._text!r})"

    def __bool__(self) -> bool:
        raise InputError(
            f'"{self}" is neither true nor false until the model runs; use fn.min(), fn.max() or fn.where(). '
            "For a <= x <= b, write fn.between(a, x, b); join conditions with &, | and ~"
        )

    def __neg__(self) -> "Expr":
        return Expr(f"-{self._bracketed(_SIGN)}", _SIGN)

    def __and__(self, other: "Expr | str") -> "Expr":
        return Expr(f"({self}) and ({other})", _COMPARISON)

    def __or__(self, other: "Expr | str") -> "Expr":
        return Expr(f"({self}) or ({other})", _COMPARISON)

    def __invert__(self) -> "Expr":
        return Expr(f"not ({self})", _COMPARISON)

    def __mod__(self, other: Term) -> "Expr":
        return call("mod", self, other)

    def _bracketed(self, binding: int) -> str:
        """The text, in brackets if its own precedence is lower than `binding`."""
        return self._text if self._binding >= binding else f"({self._text})"

    __add__, __radd__ = _operator("+", _SUM), _operator("+", _SUM, True)
    __sub__, __rsub__ = _operator("-", _SUM), _operator("-", _SUM, True)
    __mul__, __rmul__ = _operator("*", _PRODUCT), _operator("*", _PRODUCT, True)
    __truediv__, __rtruediv__ = _operator("/", _PRODUCT), _operator("/", _PRODUCT, True)
    __matmul__, __rmatmul__ = _operator("@", _PRODUCT), _operator("@", _PRODUCT, True)
    __pow__, __rpow__ = _operator("**", _POWER), _operator("**", _POWER, True)
    __le__, __ge__ = _operator("<=", _COMPARISON), _operator(">=", _COMPARISON)
    __lt__, __gt__ = _operator("<", _COMPARISON), _operator(">", _COMPARISON)
    __hash__ = object.__hash__
    __iter__ = None  # or Python would take its labels to be 0, 1, 2 and so on

    def __eq__(self, other: object) -> "Expr":  # type: ignore[override]
        if not isinstance(other, Expr | Real):
            return NotImplemented
        return _Equality(f"{self._bracketed(_SUM)} == {expression(other)._bracketed(_SUM)}", self is other)

    def __ne__(self, other: object) -> "Expr":  # type: ignore[override]
        if not isinstance(other, Expr | Real):
            return NotImplemented
        return _Equality(f"{self._bracketed(_SUM)} != {expression(other)._bracketed(_SUM)}", self is not other)

    def __getitem__(self, labels: str | tuple[str, ...]) -> "Expr":
        text = self._bracketed(_ATOM)
        for label in map(str, labels if isinstance(labels, tuple) else [labels]):
            text += f'["{label}"]' if "'" in label else f"['{label}']"
        return Expr(text, _ATOM)


class _Equality(Expr):
    """A comparison with `==` or `!=`. Where Python needs true or false, as in `x in [S, I]`, it compares identity."""

    def __init__(self, text: str, truth: bool) -> None:
        super().__init__(text, _COMPARISON)
        self._truth = truth

    def __bool__(self) -> bool:
        return self._truth


def expression(term: object) -> Expr:
    """A term as an `Expr`."""
    if isinstance(term, Expr):
        return term
    term = plain(term)
    if isinstance(term, str):
        return Expr(term)
    if isinstance(term, Real):
        return Expr(repr(term), _SIGN if repr(term).startswith("-") else _ATOM)
    if isinstance(term, list):
        return Expr(f"[{', '.join(str(expression(item)) for item in term)}]", _ATOM)
    raise InputError(f"an expression is made of names, numbers and lists by band; got {term!r}")


def call(name: str, *args: Term) -> Expr:
    """The expression that calls a function of the language."""
    return Expr(f"{name}({', '.join(str(expression(arg)) for arg in args)})", _ATOM)


def plain(value: Any) -> Any:
    """A Python value as a problem file would hold it: text for expressions and paths, and lists for arrays."""
    if isinstance(value, Expr) or hasattr(value, "__fspath__"):
        return str(value)
    if hasattr(value, "to_frame") and (value.index.name or list(value.index) != list(range(len(value)))):
        return value.to_frame()  # a Series keeps its labels
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    return value
