"""The optimiser's tolerances, and the settings of its search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """Each is a share: of the objective, or of a constraint's size."""

    agreement: float = 1e-3  # between the optimiser's objective and the simulator's, for an answer to be verified
    same_value: float = 1e-3  # between two optima that count as one
    same_rough_value: float = 0.01  # the same for descents that stop short of their optima
    worth_trying: float = 0.01  # by which a rough optimum of another kind may trail the best, and yet be finished
    worth_timing: float = 0.05  # the same for an optimum on a grid, to be given its switching times
    improvement: float = 1e-4  # by which a challenger must beat an answer
    negligible: float = 1e-5  # that a step may promise, at a stationary point
    on_a_crease: float = 2e-4  # the same where the slope jumps, and many cutting planes have found nothing better
    rounding: float = 5e-5  # by which rounded corners may move the objective or a constraint
    idle_measure: float = 2e-4  # that a measure must save, to stay in a policy
    one_decision: float = 1e-5  # that a policy may lose for each decision that it is spared
    violation: float = 1e-4  # that a local solver may leave
    cost_to_go: float = 2e-3  # by which a run that ends early may miss the whole one
    correction: float = 2e-4  # a violation that is corrected, though verification would allow it
    hopeless: float = 0.05  # a violation at the end of a descent, which is then not worth finishing
    rough_simulation: float = 1e-7  # the simulator's, for a run that is not the answer
    challenge_simulation: float = 1e-6  # the same for a challenger, which need only be priced to `improvement`


@dataclass(frozen=True)
class SearchSettings:
    """How hard a multistart looks."""

    starts: int
    adapts: bool = False  # it makes fewer starts where they agree, and more while they find better
    varies: bool = True  # otherwise it is over once its fresh starts are
    rough: bool = False  # the last of each descent is left to the full form
    screened: int = 8  # random policies for each fresh start
    screened_if_few: int = 32  # the same with few decisions, where a policy's own cost says more of its basin
    finalists: int = 4  # and each cut keeps a multiple of this
    omissions: int = 12  # sets of one control's channels that the leader is solved again without
    patience: int = 2  # rounds of variations that find nothing better, after which a search that adapts ends
    most_effort: int = 5  # rounds of variations in all, as a multiple of those


TOLERANCES = Tolerances()
FEW_STEPS = 4  # the cost of a measure that lasts fewer compiled steps ripples as it moves
STARTS, STARTS_IF_SMALL, STARTS_IF_VAST = 64, 32, 16
