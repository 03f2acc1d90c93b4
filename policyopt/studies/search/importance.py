"""Which of a search's parameters matter, by PED-ANOVA: Watanabe, Bansal and Hutter (2023), IJCAI."""

import math
import warnings

import numpy as np
import optuna

from policyopt.studies.search.samplers import Trials, frozen_trials, unit_box
from policyopt.studies.search.search import SearchRecord
from policyopt.studies.search.storage import quiet_optuna

FEWEST_TRIALS, MOST_TRIALS = 30, 1_000


def importances(search: SearchRecord) -> dict[str, float]:
    """Each parameter's share of importance. It goes by rank, so breaking a constraint counts as doing badly."""
    trials = search.trials
    if len(trials) < FEWEST_TRIALS:
        return {}
    some = trials[:: math.ceil(len(trials) / MOST_TRIALS)]
    points = some.points
    ranked = Trials(points, np.argsort(some.ranking())[:, None].astype(float), points[:, :0], points[:, :0])
    with quiet_optuna(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        study = optuna.create_study()
        study.add_trials(frozen_trials(ranked, unit_box(search.layout.parameters)))
        evaluator = optuna.importance.PedAnovaImportanceEvaluator()
        found = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {name: float(weight) for name, weight in found.items()}
