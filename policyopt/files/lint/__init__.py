"""Lint: find what is valid in form, but is probably not what the user meant."""

from policyopt.files.lint.formulas import Formulas
from policyopt.files.lint.functions import events_left_out, initial_of_controls, past_of_continuous
from policyopt.files.lint.labels import unused_labels
from policyopt.files.lint.misplaced import misplaced_keys, naming_misplaced_keys
from policyopt.files.lint.non_people import non_people_in_population
from policyopt.files.lint.refusals import refuse_idle_names, refuse_misplaced
from policyopt.notices import Notice
from policyopt.problem.definition import Definition

__all__ = ["likely_mistakes", "naming_misplaced_keys", "refuse_idle_names", "refuse_misplaced"]


def likely_mistakes(problem: Definition) -> list[Notice]:
    """Warnings about what is valid, and so is used as written, but is probably not what was meant."""
    formulas = Formulas(problem.document, problem.unused)
    return [
        *misplaced_keys(formulas),
        *non_people_in_population(formulas),
        *initial_of_controls(formulas),
        *past_of_continuous(formulas),
        *events_left_out(formulas),
        *unused_labels(problem),
    ]
