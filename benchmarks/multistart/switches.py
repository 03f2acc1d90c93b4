"""How to switch off each heuristic of the search."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from policyopt.optimize import condensed
from policyopt.optimize.local import augmented_lagrangian, runner
from policyopt.optimize.refine import timing
from policyopt.optimize.search import multistart, starts

Multistart = multistart._Multistart


@dataclass(frozen=True)
class Switch:
    """The function that holds a heuristic, and a plain one to stand in for it."""

    owner: object
    attribute: str
    off: Callable
    acted: Callable = lambda result, *arguments: True  # whether a call may have done other than the plain one would

    def watched(self, clock: Callable[[], float], note: Callable[[float], None]) -> Callable:
        """The function itself, which notes when each call began if it has acted."""
        own = getattr(self.owner, self.attribute)

        def call(*arguments):
            began = clock()
            result = own(*arguments)
            if self.acted(result, *arguments):
                note(began)
            return result

        return call


def _unscreened(search, count, own=Multistart._drawn):
    search.settings = replace(search.settings, screened=1, screened_if_few=1)
    return own(search, count)


def _any_channels(controls, random):
    share = random.uniform(0.1, 1.2)
    columns = [channel.column for channel in controls.channels if channel.shape.size]
    return {column for column in columns if random.random() < share} or {str(random.choice(columns))}


def _unguided(built, given, settings, seed, runner):
    own = multistart.Starts(seed, [one.point_in(built.program.controls) for one in given])
    return multistart.multistart(built.program, own, settings, runner, built.draft)


def _the_leader(finalists, options, own=timing._contenders):
    return own(finalists[:1], options)


SWITCHES = {
    "Screening": Switch(Multistart, "_drawn", _unscreened),
    "Neighbouring bands": Switch(
        starts,
        "_some_channels",
        _any_channels,
        lambda _, controls, __: any(len(channels) > 2 for channels in controls.by_control().values()),
    ),
    "Guides": Switch(
        condensed,
        "_multistart",
        _unguided,
        lambda _, built, *__: (
            built.program.controls.size >= condensed.FEWEST_FOR_GUIDES
            and any(one.shape.relaxed() for one in built.program.controls.channels)
        ),
    ),
    "Omissions": Switch(multistart, "omissions", lambda *_: [], lambda sets, *_: bool(sets)),
    "Variations": Switch(Multistart, "_varied", lambda _, field, *__: field),
    "Restarts": Switch(Multistart, "_restarts", lambda *_: []),
    "A short first step": Switch(augmented_lagrangian, "_caution", lambda *_: 1.0),
    "Mode insertion": Switch(timing, "with_inserted_modes", lambda found, _: found),
    "Timing several finalists": Switch(timing, "_contenders", _the_leader),
    "The draft": Switch(condensed, "resembles", lambda *_: False, lambda is_used, *_: is_used),
    "Quiet time": Switch(runner, "shortened", lambda *_: None, lambda short, *_: short is not None),
}
