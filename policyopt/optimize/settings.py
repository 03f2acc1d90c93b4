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
    negligible: float = 1e-5  # the improvement that a step may still predict, at a stationary point
    on_a_kink: float = 2e-4  # the same where the gradient jumps, and many cutting planes have found nothing better
    smoothing: float = 5e-5  # by which smoothed corners may move the objective or a constraint
    idle_measure: float = 2e-4  # that a measure must save, to stay in a policy
    one_decision: float = 1e-5  # the extra cost that is accepted for each decision fewer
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
    varies: bool = True  # otherwise it makes only fresh starts, and no variations
    rough: bool = False  # it stops short of the optima, and leaves the rest to the full form
    screened: int = 8  # random policies for each fresh start
    screened_if_few: int = 32  # the same with few decisions, where a policy's own cost says more of its basin
    finalists: int = 4  # starts that are kept to the end. Each halving keeps a multiple of this
    omissions: int = 12  # sets of one control's channels that the leader is solved again without
    patience: int = 2  # rounds of variations that find nothing better, after which a search that adapts ends
    most_effort: int = 5  # the most rounds of variations, as a multiple of that patience


TOLERANCES = Tolerances()
FEW_STEPS = 4  # the cost of a measure that lasts fewer time steps ripples as it moves
STARTS, STARTS_IF_SMALL, STARTS_IF_VERY_LARGE = 64, 32, 16
