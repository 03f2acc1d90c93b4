"""A path as pieces of constant level, and its approximation by bottom-up segmentation (Keogh and others 2001)."""

from dataclasses import dataclass

import numpy as np

from policyopt.problem.controls.policy import Knots, sample, simplified, since, until

MIN_MEASURE_SHARE = (
    0.25  # a piece counts as a measure only above this share of the strongest one's distance from normal
)


@dataclass(frozen=True)
class Piece:
    """A stretch of time, and a path's mean level over it."""

    begin: float
    end: float
    level: float

    @property
    def length(self) -> float:
        return self.end - self.begin


def pieces_of(path: Knots, begin: float, end: float) -> list[Piece]:
    """The path between two times, with a piece for each straight stretch."""
    times = simplified(path)[0]
    edges = np.unique([begin, *times[(times > begin) & (times < end)], end])
    levels = sample(path, (edges[:-1] + edges[1:]) / 2)
    return [Piece(*row) for row in np.column_stack([edges[:-1], edges[1:], levels]).tolist()]


def overlaid(path: Knots, piece: Piece) -> Knots:
    """The path with this piece in place of what it had at those times."""
    before = until(path, piece.begin)
    after = since(path, piece.end)
    times = np.concatenate([before[0], [piece.begin, piece.end], after[0]])
    return times, np.concatenate([before[1], [piece.level, piece.level], after[1]])


def merged(pieces: list[Piece], count: int, normal: float, first: float | None = None) -> list[Piece]:
    """At most `count` pieces, by merging the neighbours that differ least. A `first` level comes before them all."""
    pieces = list(pieces)
    if first is not None:
        pieces.insert(0, Piece(-np.inf, pieces[0].begin, first))

    def join(place: int) -> tuple[float, Piece]:
        left, right = pieces[place : place + 2]
        long, short = sorted((left, right), key=lambda piece: -piece.length)
        squared = (left.level - right.level) ** 2
        if long.level == normal or long.length == np.inf:  # a long spell at normal stays exactly at normal
            return short.length * squared, Piece(left.begin, right.end, long.level)
        share = short.length / (long.length + short.length)
        level = long.level + share * (short.level - long.level)
        return long.length * share * squared, Piece(left.begin, right.end, level)

    losses = [join(place)[0] for place in range(len(pieces) - 1)]
    while losses and (len(pieces) > count or min(losses) == 0):
        place = losses.index(min(losses))
        pieces[place : place + 2] = [join(place)[1]]
        del losses[place]
        for neighbour in range(max(place - 1, 0), min(place + 1, len(losses))):
            losses[neighbour] = join(neighbour)[0]
    return pieces


def measures(pieces: list[Piece], normal: float, count: int | None = None) -> list[Piece]:
    """The spells in which a path is well away from normal, each with its mean level.

    While there are more than `count`, the smallest is dropped or the narrowest gap is closed, whichever changes less.
    """
    strongest = max(abs(piece.level - normal) for piece in pieces)
    found: list[Piece] = []
    for piece in pieces:
        if abs(piece.level - normal) <= MIN_MEASURE_SHARE * strongest:
            continue
        if found and found[-1].end == piece.begin and (found[-1].level - normal) * (piece.level - normal) > 0:
            found[-1] = _spanning(found[-1], piece, normal)
        else:
            found.append(piece)
    while count is not None and len(found) > count:
        areas = [abs(piece.level - normal) * piece.length for piece in found]
        gaps = [(found[k + 1].begin - found[k].end) * strongest for k in range(len(found) - 1)]
        if gaps and min(gaps) < min(areas):
            place = gaps.index(min(gaps))
            found[place : place + 2] = [_spanning(found[place], found[place + 1], normal)]
        else:
            del found[areas.index(min(areas))]
    return found


def _spanning(left: Piece, right: Piece, normal: float) -> Piece:
    area = (left.level - normal) * left.length + (right.level - normal) * right.length
    return Piece(left.begin, right.end, normal + area / (right.end - left.begin))
