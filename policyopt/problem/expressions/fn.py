"""The functions of the expression language, for models written in Python. Public as `policyopt.fn`."""

from policyopt.problem.expressions.expr import Expr, Term, call, expression

__all__ = [
    *("abs", "between", "cos", "cumsum", "exp", "final", "floor", "inflow", "initial", "integral", "last", "log"),
    *("max", "min", "mod", "outflow", "overflow", "past", "peak", "sin", "slope", "spectral_radius", "sqrt", "sum"),
    *("tanh", "today", "variation", "where"),
]


def exp(x: Term) -> Expr:
    """The exponential, band by band.

    Args:
        x: A number, an expression or a list by band.
    """
    return call("exp", x)


def log(x: Term) -> Expr:
    """The natural logarithm, band by band.

    Args:
        x: A value above 0.
    """
    return call("log", x)


def sqrt(x: Term) -> Expr:
    """The square root, band by band.

    Args:
        x: A value of 0 or more.
    """
    return call("sqrt", x)


def sin(x: Term) -> Expr:
    """The sine, band by band.

    Args:
        x: An angle in radians.
    """
    return call("sin", x)


def cos(x: Term) -> Expr:
    """The cosine, band by band.

    Args:
        x: An angle in radians.
    """
    return call("cos", x)


def tanh(x: Term) -> Expr:
    """The hyperbolic tangent, band by band.

    Args:
        x: A number, an expression or a list by band.
    """
    return call("tanh", x)


def abs(x: Term) -> Expr:
    """The absolute value, band by band.

    Args:
        x: A number, an expression or a list by band.
    """
    return call("abs", x)


def floor(x: Term) -> Expr:
    """The greatest whole number that is not above x, for calendars.

    Args:
        x: An expression in the time and parameters, such as `model.t / 7`.
    """
    return call("floor", x)


def mod(x: Term, y: Term) -> Expr:
    """The remainder when x is divided by y, for calendars. Like Python's `%`, it has the sign of y.

    Args:
        x: An expression in the time and parameters, such as `model.t`.
        y: The period, such as 7.
    """
    return call("mod", x, y)


def min(x: Term, *others: Term) -> Expr:
    """The minimum of several values, band by band. Given only one value, its minimum over all bands and groups.

    Args:
        x: The first value.
        *others: Any further values.
    """
    return call("min", x, *others)


def max(x: Term, *others: Term) -> Expr:
    """The maximum of several values, band by band. Given only one value, its maximum over all bands and groups.

    Args:
        x: The first value.
        *others: Any further values.
    """
    return call("max", x, *others)


def sum(x: Term, axis: Expr | str | None = None) -> Expr:
    """The sum over all bands and groups, or over one axis.

    Args:
        x: A value by band or by group.
        axis: The axis to sum over: "age", or a group. By default, all of them.
    """
    return call("sum", x) if axis is None else call("sum", x, axis)


def cumsum(x: Term) -> Expr:
    """The cumulative sum over the age bands: each band's value plus those of all younger bands.

    Args:
        x: A value by band.
    """
    return call("cumsum", x)


def spectral_radius(matrix: Term) -> Expr:
    """The largest modulus among a matrix's eigenvalues.

    Args:
        matrix: A square matrix that does not change over time.
    """
    return call("spectral_radius", matrix)


def overflow(demand: Term, capacity: Term) -> Expr:
    """The unmet demand, `max(demand - capacity, 0)`. The optimiser may smooth its corner; the simulator does not.

    Args:
        demand: The amount needed, such as the number of patients who need a bed.
        capacity: The amount available, such as the number of beds.
    """
    return call("overflow", demand, capacity)


def inflow(compartment: Term) -> Expr:
    """The number of people who enter a compartment per unit of time. Events are not counted.

    Args:
        compartment: The compartment, or its name.
    """
    return call("inflow", compartment)


def outflow(compartment: Term) -> Expr:
    """The number of people who leave a compartment per unit of time. Events are not counted.

    Args:
        compartment: The compartment, or its name.
    """
    return call("outflow", compartment)


def initial(x: Term) -> Expr:
    """The value at time 0, with no intervention. A control is at its normal level there, whatever the policy.

    Args:
        x: An expression that has a value at every moment, such as a compartment.
    """
    return call("initial", x)


def today(x: Term) -> Expr:
    """The integral over the day that has just ended. An expression that uses it has one value for each day.

    Args:
        x: An expression that has a value at every moment, such as a rate of admissions.
    """
    return call("today", x)


def past(x: Term, days: Term) -> Expr:
    """The sum of a daily value over a number of days before today. Days before time 0 count as zero.

    Args:
        x: One number for each day, such as `today(rate)`. A continuous value is taken at the end of each day.
        days: The number of days, which must be a fixed whole number.
    """
    return call("past", x, days)


def integral(x: Term, begin: Term | None = None, end: Term | None = None) -> Expr:
    """The integral over the whole run or a part of it. If x has one value for each day, it is their sum.

    Args:
        x: An expression that changes over time.
        begin: The time at which the part begins. By default, the start.
        end: The time at which the part ends. By default, the horizon.
    """
    return call("integral", x, *_ends(begin, end))


def _ends(begin: Term | None, end: Term | None) -> list[Term]:
    if begin is None and end is None:
        return []
    return [0 if begin is None else begin, "horizon" if end is None else end]


def final(x: Term) -> Expr:
    """The value at the horizon.

    Args:
        x: An expression that changes over time.
    """
    return call("final", x)


def peak(x: Term, begin: Term | None = None, end: Term | None = None) -> Expr:
    """The highest value in the whole run or a part of it. It can be minimised or bounded above, but not maximised.

    Args:
        x: An expression that changes over time.
        begin: The time at which the part begins. By default, the start.
        end: The time at which the part ends. By default, the horizon.
    """
    return call("peak", x, *_ends(begin, end))


def last(x: Term, days: Term) -> Expr:
    """The integral over a number of days that have just ended. An expression that uses it has one value for each day.

    Args:
        x: An expression that changes over time.
        days: The number of days, which must be a fixed whole number.
    """
    return call("last", x, days)


def where(condition: Expr | str, a: Term, b: Term) -> Expr:
    """One value while a condition holds, and another otherwise.

    Args:
        condition: A comparison of the time and parameters, such as `model.t < 250`. Join several with `&`, `|`
            and `~`, each in brackets.
        a: The value while the condition holds.
        b: The value otherwise.
    """
    return call("where", condition, a, b)


def between(low: Term, x: Term, high: Term) -> Expr:
    """The comparison `low <= x <= high`, for a constraint or a condition.

    Args:
        low: The lower bound.
        x: The expression that must lie between the bounds.
        high: The upper bound.
    """
    return Expr(" <= ".join(str(expression(term)) for term in (low, x, high)))


def variation(control: Term) -> Expr:
    """A control's total variation: the sum of its rises and falls, jumps included. It can be minimised or limited.

    Args:
        control: The control, or its name.
    """
    return call("variation", control)


def slope(control: Term) -> Expr:
    """A control's rate of change. A control whose slope is used is not allowed to jump.

    Args:
        control: The control, or its name.
    """
    return call("slope", control)
