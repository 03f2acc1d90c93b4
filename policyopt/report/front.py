"""The presentation of a Pareto front."""

import math
from dataclasses import asdict

import numpy as np

from policyopt.files.results import Columns, Summary
from policyopt.problem.arrays import Array
from policyopt.report.blocks import Block
from policyopt.report.caveats import (
    STOPPED,
    caveat_columns,
    caveat_notes,
    gathered_warnings,
    price_list_caveat,
    study_status,
)
from policyopt.report.explorer.studies import Explored, of_front
from policyopt.report.presentation import Choice, Presentation, drawing
from policyopt.studies.fronts.front import Front, Mark
from policyopt.studies.fronts.geometry import jumps
from policyopt.studies.quantities import currency_of, gain_warning, looks_like_gain
from policyopt.wording import NO_INTERVENTION, counted, number, rough

OWN_OPTIMUM = "The problem's own optimum"


def present_front(front: Front, marks: dict[str, Mark]) -> Presentation:
    """A front, with other policies beside it as `marks`, of which no intervention is one."""
    shown = ShownFront(front, marks)
    blocks = [
        Block("answer", shown.verdict()),
        shown.points_block(),
        shown.marks_block(),
        price_list_caveat(front.problem),
    ]
    return Presentation(
        front.problem,
        shown.summary(),
        {"front": shown.table()},
        "\n".join(shown.headline()),
        blocks,
        drawing("front", shown),
        keeper=front.store,
        choices=shown.choices(),
        prints_lead=True,
        explored=shown.explored if front.points or front.failures else None,
    )


class ShownFront:
    """A front's words and tables. An aim that is maximised has its own sign, not that of a cost."""

    def __init__(self, front: Front, marks: dict[str, Mark]) -> None:
        self._front = front
        self._points = front.points
        problem = front.problem.definition
        self.aims = (front.request.x, front.request.y)
        self.currencies = [currency_of(problem, aim.text) for aim in self.aims]
        self.places = np.reshape([point.values for point in self._points], (-1, 2))
        self.caveats = [point.caveats for point in self._points]
        self.marks = dict(marks)
        if front.own:
            self.marks[OWN_OPTIMUM] = Mark(front.own.values, front.own.caveats)
        # By the limit on X at which nothing was verified, which is NaN at the end where Y is best.
        self.failures = [
            (math.nan if limit is None else front.request.x.sign * limit, reason)
            for limit, reason in front.failures.items()
        ]
        harms = self.places * front.request.signs
        prices = np.array([point.rate for point in self._points])
        self.jumps_after = jumps(problem.controls, [point.kept.policy for point in self._points], harms, prices)
        self._exact = np.isfinite(prices)
        self._rates = prices
        if len(harms) > 1:  # where there is no shadow price, the slope through the neighbours stands in
            self._rates = np.where(self._exact, prices, -np.gradient(harms[:, 1]) / np.gradient(harms[:, 0]))

    def summary(self) -> Summary:
        front, (x, y) = self._front, self.aims
        summaries = [point.kept.summary for point in self._points]
        statuses = [summary["status"] for summary in summaries] + ["failed"] * len(self.failures)
        return {
            "command": "tradeoff",
            "problem": front.problem.name,
            "title": f"{y.text} against {x.text}: {front.problem.title}",
            **study_status(statuses, front.stopped),
            "x": x.text,
            "y": y.text,
            "gain": [aim.text for aim in self.aims if aim.gain],
            "points": len(summaries),
            "postponed": sum(one.postponed for one in self.caveats),
            "dropped": len(front.solved) - len(summaries),
            "failures": self._failures_in_words(),
            "marks": {name: mark.values.tolist() for name, mark in self.marks.items()},
            "warnings": [*self._gain_warnings(), *gathered_warnings(summaries, "point")],
        }

    def table(self) -> Columns:
        """The columns of `front.csv`. A limit at which nothing was verified has a row at the end, with no figures."""
        points, (x, y) = self._points, self.aims
        columns: Columns = {
            x.text: self.places[:, 0],
            y.text: self.places[:, 1],
            "marginal_rate": self._rates,
            "rate_is_exact": self._exact,
            "jump_to_next": np.array(self.jumps_after, dtype=bool),
            "status": np.array([point.kept.summary["status"] for point in points], dtype=str),
            "result": np.array([point.kept.key for point in points], dtype=str),
            "postponed": caveat_columns(self.caveats)["postponed"],
            "reason": np.array([point.kept.summary["reason"] for point in points], dtype=str),
        }
        blanks = {"f": math.nan, "b": False, "U": ""}
        for reason in self._failures_in_words():
            row = {"status": "failed", "reason": reason}
            columns = {
                name: np.concatenate([cells, np.array([row.get(name, blanks[cells.dtype.kind])])])
                for name, cells in columns.items()
            }
        return columns

    def headline(self) -> list[str]:
        """The trade-off between the outermost points that do not merely postpone a wave."""
        if not self._points:
            return ["No point of the front was found."]
        (x, y) = self.aims
        postponed = sum(one.postponed for one in self.caveats)
        sound = self.places[[not one.postponed for one in self.caveats]]
        sentences = []
        if len(sound) > 1:
            (x_best, y_worst), (x_worst, y_best) = self._figures(sound[0]), self._figures(sound[-1])
            sentences.append(
                f"{'Raising' if x.gain else 'Lowering'} {x.text} from {x_worst} to {x_best} "
                f"{'lowers' if y.gain else 'raises'} {y.text} from {y_best} to {y_worst}."
            )
        elif len(sound) == 1:
            alone = len(self._points) == 1 and not (self.failures or self._front.stopped)
            opening = "There is no trade-off here: one policy" if alone else "One point"
            sentences.append(f"{opening} gives {self._both(sound[0])}.")
        if postponed:
            which = f"{postponed} of {counted(len(self._points), 'point')}"
            sentences.append(
                f"At {which} the epidemic is not over at the horizon, so the figures there are too optimistic."
            )
        if self.failures:
            sentences.append(f"No answer was verified at {counted(len(self.failures), 'further point')}.")
        nothing = self.marks[NO_INTERVENTION]
        violation = f", and {' and '.join(nothing.caveats.phrases)}" if nothing.caveats.broken else ""
        return [*sentences, f"Doing nothing gives {self._both(nothing.values)}{violation}."]

    def verdict(self) -> list[str]:
        verdict = f"{counted(len(self._points), 'point')}, each verified by the simulator."
        if dropped := len(self._front.solved) - len(self._points):
            verdict += f" {dropped} more {'was' if dropped == 1 else 'were'} dominated, or the same as another."
        stopped = [STOPPED] if self._front.stopped else []
        return [verdict, *stopped, *self._failures_in_words()]

    def points_block(self) -> Block:
        (x, y) = self.aims
        step = self._step()
        rows = [["", x.text, y.text, "Marginal rate", ""]]
        for index, place in enumerate(self.places):
            rate = "" if math.isnan(self._rates[index]) else rough(self._rates[index] * step, self.currencies[1])
            remarks = [*self.caveats[index].phrases, *(["then a jump"] if self.jumps_after[index] else [])]
            rows.append([str(index + 1), *self._figures(place), rate, "; ".join(remarks)])
        rows += [["", "", "", "", f"no verified answer {self._where(limit)}"] for limit, _ in self.failures]
        notes = []
        if self._points:
            notes.append(
                f"The marginal rate is the {'fall' if y.gain else 'rise'} in {y.text} there, for a "
                f"{'rise' if x.gain else 'fall'} of {number(step, self.currencies[0])} in {x.text}."
            )
        if any(self.jumps_after):
            notes.append("A jump means that the next point has a different kind of policy.")
        notes += caveat_notes([*self.caveats, *(mark.caveats for mark in self.marks.values())])
        return Block("answer", notes, rows=rows, left=(0, 4))

    def marks_block(self) -> Block:
        rows = [
            [name, *self._figures(mark.values), "; ".join(mark.caveats.phrases)] for name, mark in self.marks.items()
        ]
        return Block("answer", rows=[["For comparison", *(aim.text for aim in self.aims), ""], *rows], left=(0, 3))

    def choices(self) -> list[Choice]:
        return [
            Choice(
                point.caveats.after(f"Point {index}: {self._both(point.values)}"),
                point.kept.summary["words"],
                point.kept.picture,
            )
            for index, point in enumerate(self._points, start=1)
        ]

    def explored(self) -> Explored:
        return of_front(self._front, [(limit, self._where(limit), reason) for limit, reason in self.failures])

    def _step(self) -> float:
        """The change in X that a marginal rate is for: 1, unless the whole front spans too little for that."""
        span = np.ptp(self.places[:, 0]) if len(self.places) > 1 else np.abs(self.places[:, 0]).sum()
        return float(min(10.0 ** math.floor(math.log10(span / 10)), 1.0)) if span > 0 else 1.0

    def _gain_warnings(self) -> list[dict[str, str]]:
        """If doing nothing beats every point on both counts, one of the two is probably the wrong way up."""
        rises = (self.places - self.marks[NO_INTERVENTION].values) * self._front.request.signs
        beaten = bool((rises > 0).all())
        return [
            asdict(gain_warning(aim.text))
            for aim, own in zip(self.aims, rises.T, strict=True)
            if not aim.gain
            and looks_like_gain(self._front.problem.definition, aim.text, own.tolist() if beaten else ())
        ]

    def _failures_in_words(self) -> list[str]:
        return [f"No verified answer {self._where(limit)}: {reason}" for limit, reason in self.failures]

    def _where(self, limit: float) -> str:
        x, y = self.aims
        return f"at the {y.best}" if math.isnan(limit) else f"with {x.held_to(number(limit, self.currencies[0]))}"

    def _figures(self, place: Array) -> list[str]:
        return [number(value, currency) for value, currency in zip(place, self.currencies, strict=True)]

    def _both(self, place: Array) -> str:
        return " and ".join(f"{aim.text} {value}" for aim, value in zip(self.aims, self._figures(place), strict=True))
