"""Prices in words, and the caveat on a price list."""

from dataclasses import replace
from pathlib import Path

import pytest
from examples import cap_problem, table

import policyopt
from policyopt.report.prices import constraint_in_words
from policyopt.simulation.answer import simulate_policy
from policyopt.studies.quantities import currency_of


@pytest.mark.parametrize(
    ("prices", "words"),
    [
        ({"capacity": 267.0}, "Raising the limit on I by 0.001 would lower the total cost by about $0.267."),
        ({"capacity": 2e5}, "Raising the limit on I by 1e-05 would lower the total cost by about $2."),
        ({}, "could not be computed reliably, and is withheld."),
    ],
)
def test_a_price_is_for_a_step_that_suits_its_bound_or_is_said_to_be_withheld(prices, words):
    problem = cap_problem({"currency": "$"})._definition
    answer = simulate_policy(problem, problem.controls.policy([0.3] * problem.controls.size))
    assert constraint_in_words(
        problem, *problem.graph.constraints, replace(answer, status="optimal", prices=prices)
    ).endswith(words)


@pytest.mark.parametrize(
    ("text", "currency"),
    [("effort", "$"), ("twice + 5 * cases", "$"), ("effort / cases", "$"), ("effort / twice", ""), ("cases", "")],
)
def test_only_an_amount_of_money_has_a_currency(text, currency):
    problem = cap_problem({"currency": "$", "outcomes.twice": "2 * effort", "outcomes.cases": "final(R)"})
    assert currency_of(problem._definition, text) == currency


def test_a_price_list_s_own_caveat_stands_beside_the_answer():
    Path("prices.toml").write_text('format = 1\nsources = ["Mere guesses."]\n[costs]\nharm = "final(R)"\n')
    result = policyopt.simulate(cap_problem({"costs.use": "prices.toml"}), table(time=[0], u=[0.5]))
    page = result._repr_html_()
    assert "Mere guesses." in str(result) and page.index("Mere guesses.") < page.index("<h2>")
