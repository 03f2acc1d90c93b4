"""The functions of the expression language, for models written in Python. Public as `policyopt.fn`."""

from policyopt.problem.expressions.expr import Expr, Term, call

__all__ = [
    *("abs", "cos", "cumsum", "exp", "final", "initial", "integral", "log", "max", "min", "outflow", "overflow"),
    *("past", "peak", "sin", "spectral_radius", "sqrt", "sum", "tanh", "today"),
]


def exp(x: Term) -> Expr:
    return call("exp", x)


def log(x: Term) -> Expr:
    return call("log", x)


def sqrt(x: Term) -> Expr:
    return call("sqrt", x)


def sin(x: Term) -> Expr:
    return call("sin", x)


def cos(x: Term) -> Expr:
    return call("cos", x)


def tanh(x: Term) -> Expr:
    return call("tanh", x)


def abs(x: Term) -> Expr:
    return call("abs", x)


def min(x: Term, *others: Term) -> Expr:
    """The least of several values, band by band; or, of one value, its least band."""
    return call("min", x, *others)


def max(x: Term, *others: Term) -> Expr:
    """The greatest of several values, band by band; or, of one value, its greatest band."""
    return call("max", x, *others)


def sum(x: Term) -> Expr:
    """The sum over the bands."""
    return call("sum", x)


def cumsum(x: Term) -> Expr:
    """For each band, the sum over it and all younger bands."""
    return call("cumsum", x)


def spectral_radius(matrix: Term) -> Expr:
    """The largest modulus among the eigenvalues of a constant matrix."""
    return call("spectral_radius", matrix)


def overflow(demand: Term, capacity: Term) -> Expr:
    """`max(demand - capacity, 0)`. The optimiser may round its corner; the simulator does not."""
    return call("overflow", demand, capacity)


def outflow(compartment: Term) -> Expr:
    """How many leave a compartment in a unit of time, by all its exits."""
    return call("outflow", compartment)


def initial(x: Term) -> Expr:
    """The value at time 0, with no intervention."""
    return call("initial", x)


def today(x: Term) -> Expr:
    """The integral of x over the day that has just ended. Whatever uses it is counted by the day."""
    return call("today", x)


def past(x: Term, days: Term) -> Expr:
    """The sum of x over that many days before today. Nothing happened before time 0."""
    return call("past", x, days)


def integral(x: Term) -> Expr:
    """The integral over the whole run, or the sum over its days if x is counted by the day."""
    return call("integral", x)


def final(x: Term) -> Expr:
    """The value at the horizon."""
    return call("final", x)


def peak(x: Term) -> Expr:
    """The highest value in the run."""
    return call("peak", x)
