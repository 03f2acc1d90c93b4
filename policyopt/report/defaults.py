"""What a simulation says when it was given no policy."""

from pathlib import Path

import numpy as np

from policyopt.errors import InputError
from policyopt.files.layers import PROBLEM_FILE
from policyopt.files.loaded import LoadedProblem
from policyopt.files.policies import with_policy
from policyopt.notices import Notice
from policyopt.report.presentation import Presentation
from policyopt.simulation.answer import Answer


def without_policy(shown: Presentation, problem: LoadedProblem, answer: Answer) -> Presentation:
    """The presentation, saying what was run in place of a policy wherever the user may have expected another."""
    ran = "no intervention" if answer.run is answer.baseline else "only what the problem itself fixes"
    source = Path(problem.source)
    warnings = []
    if source.name == PROBLEM_FILE and _holds_another_policy(source.parent, problem, answer):
        message = (
            f"{source.parent} holds a policy, but only its problem was read, so this is {ran}. To run that policy, "
            f"add --policy {source.parent}."
        )
        warnings.append(Notice("policy-not-used", message))
    if not (warnings or problem.definition.controls.size):
        return shown
    return shown.prefaced(f"No policy was given, so this is {ran}. To give one, use --policy.", warnings)


def _holds_another_policy(folder: Path, problem: LoadedProblem, answer: Answer) -> bool:
    try:
        _, stored = with_policy(problem, folder, {})
    except InputError:  # it has no policy, or none that suits the problem as it now stands
        return False
    ran = answer.run.policy
    if stored.rules or ran.rules:
        return stored.rules != ran.rules
    times = np.union1d(stored.times, ran.times)
    between = (times[:-1] + times[1:]) / 2
    return not np.allclose(stored.at(between), ran.at(between), rtol=1e-9, atol=1e-12)
