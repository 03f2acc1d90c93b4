"""SBML files, imported: small ones with closed forms, published models, and a sample of the SBML Test Suite."""

import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from sbml_cases import (
    BIOMODELS,
    SUITE,
    chain_of,
    controlled,
    imported,
    judged,
    parameters,
    reactions,
    sbml,
    species,
    suite_cases,
    worst_error,
)

import policyopt
from policyopt import InputError

pytest.importorskip("libsbml")
with_samples = pytest.mark.skipif(not SUITE.exists(), reason="the samples are not here")
SIR = (
    species(S=990, I=10, R=0),
    parameters(beta=3e-4, gamma=0.1),
    reactions(("S I", "I I", "beta * S * I"), ("I", "R", "gamma * I")),
)
DECAY = (species(A=100, B=0), parameters(k=0.01, start=30), reactions(("A", "B", "k * A")))


def saved(*parts, **keys):
    Path("model.xml").write_text(sbml(*parts, **keys), encoding="utf-8")
    return "model.xml"


def course(*parts, horizon=100):
    return policyopt.simulate(imported(saved(*parts), {"horizon": horizon})).trajectory.set_index("time")


def rules(*stated):
    each = (f'<{kind}Rule variable="{name}">{{{formula}}}</{kind}Rule>' for kind, name, formula in stated)
    return f"<listOfRules>{''.join(each)}</listOfRules>"


def events(*stated):
    """Each is a trigger, and the values that it sets."""

    def event(trigger, values):
        each = (f'<eventAssignment variable="{name}">{{{value}}}</eventAssignment>' for name, value in values.items())
        return (
            f'<event useValuesFromTriggerTime="true"><trigger initialValue="true" persistent="true">{{{trigger}}}'
            f"</trigger><listOfEventAssignments>{''.join(each)}</listOfEventAssignments></event>"
        )

    return f"<listOfEvents>{''.join(event(*one) for one in stated)}</listOfEvents>"


def test_an_epidemic_comes_out_as_a_person_would_write_it_and_is_ready_for_a_control(cli):
    status, words, _ = cli("new", "mine.toml", "--from", saved(*SIR))
    text = Path("mine.toml").read_text()
    assert status == 0 and "model.xml" in words
    assert tomllib.loads(text)["model"] == {
        "flows": [{"from": "S", "to": "I", "rate": "beta * I"}, {"from": "I", "to": "R", "rate": "gamma"}],
        "compartments": {"S": 990, "I": 10, "R": 0},
    }
    assert cli("simulate", "mine.toml", "--runs", 3)[0] == 0
    edited = re.sub(r"(?m)^# (?=\[|\w+ = )", "", text).replace("beta = 0.0003", 'beta = "0.0003 * (1 - u)"')
    Path("mine.toml").write_text(edited)
    result = policyopt.solve(policyopt.load("mine.toml", {"controls.u.every": 20, "solver.starts": 4}), progress=False)
    assert result.status == "optimal" and result.objective < result.summary["no_intervention"]["objective"]
    assert policyopt.simulate("mine.toml").trajectory.reproduction_number[0] == pytest.approx(2.97)
    assert cli("new", "mine.toml", "--from", "model.xml")[0] == 2 and Path("mine.toml").read_text() == edited


def test_the_halves_of_a_flow_are_joined_whether_they_are_reactions_or_rules():
    halves = reactions(("S", "", "beta * S * I"), ("", "I", "beta * I * S - gamma * I"), ("", "R", "gamma * I"))
    by_rules = rules(
        ("rate", "S", "-beta * S * I"), ("rate", "I", "(beta * S - gamma) * I"), ("rate", "R", "gamma * I")
    )
    for equations in (halves, by_rules):
        model = tomllib.loads(policyopt.new(problem=saved(*SIR[:2], equations)))["model"]
        assert [(one["from"], one["to"], one["rate"]) for one in model["flows"]] == [
            ("S", "I", "beta * I"),
            ("I", "R", "gamma"),
        ]


def test_a_reversible_reaction_is_two_flows_and_a_formula_sees_concentrations():
    path = saved(species(size=4, A=100, B=0), parameters(k=0.2), reactions(("A", "B", "town * (k * A - 0.1 * B)")))
    assert [one["rate"] for one in tomllib.loads(policyopt.new(problem=path))["model"]["flows"]] == ["k", 0.1]
    amounts = course(species(size=4, A=100, B=0), parameters(k=0.2), reactions(("A", "B", "k * A")))
    assert amounts.A[20] == pytest.approx(100 * math.exp(-1))


def test_a_variable_that_a_rule_sets_is_a_column_and_a_piecewise_goes_by_the_time():
    found = course(*DECAY[:2], rules(("assignment", "k", "piecewise(0.01, time < start, 0.03)")), DECAY[2])
    assert (found.k[29], found.k[30]) == (0.01, 0.03) and found.A[50] == pytest.approx(100 * math.exp(-0.9))
    gap = rules(("assignment", "k", "piecewise(0.01, time < 10, 0.03, time > 20)"))
    with pytest.raises(policyopt.SimulationError, match="not a finite number"):
        course(*DECAY[:2], gap, DECAY[2])


def test_events_at_known_times_set_parameters_and_move_people_whatever_the_horizon():
    stated = events(("time >= start", {"k": "2 * k"}), ("time > 60", {"k": "k + 0.01", "A": "A / 2", "B": "B + A / 2"}))
    found = course(*DECAY, stated)
    assert found.k[[0, 30, 60]].tolist() == pytest.approx([0.01, 0.02, 0.03])
    assert found.A[100] == pytest.approx(50 * math.exp(-0.3 - 0.6 - 1.2)) and np.allclose(found.A + found.B, 100)
    assert course(*DECAY, stated, horizon=40).A[40] == pytest.approx(100 * math.exp(-0.5))
    moved = policyopt.simulate(imported("model.xml", {"parameters.start": 10, "horizon": 40})).trajectory
    assert moved.A.iloc[-1] == pytest.approx(100 * math.exp(-0.7))


def test_a_trigger_may_shift_and_scale_the_time_and_a_rule_may_use_a_rate_of_change(cli):
    stated = events(("10 < (time - start) / 2", {"k": "0"}), ("time > 50", {"k": "0.02"}))
    found = course(
        DECAY[0], parameters(k=0.01, start=30, daily=0), rules(("assignment", "daily", "rateOf(B)")), DECAY[2], stated
    )
    assert found.A[100] == pytest.approx(100 * math.exp(-0.5 - 1)) and np.allclose(found.daily, found.k * found.A)
    assert "both set k at time 50" in cli("new", "--from", "model.xml")[2]


def test_a_name_that_would_hide_the_time_is_changed_with_a_warning(cli):
    path = saved(species(A=1), parameters(t=5, max=2), reactions(("", "A", "t * time + max")))
    assert '"t_"' in cli("new", "mine.toml", "--from", path)[2]
    assert policyopt.simulate("mine.toml").trajectory.A.iloc[-1] == pytest.approx(1 + 2.5e4 + 200)


def test_a_title_stays_text():
    title = "a &quot;b&quot; \\ &#10;[solver]&#10;starts = 1 é"
    text = sbml(*DECAY).replace('id="tried"', f'name="{title}"').replace('id="k"', f'id="k" name="{title}"')
    for encoding in ("utf-16", "utf-8-sig"):
        Path("model.xml").write_text(text, encoding=encoding, newline="\r\n")
        document = tomllib.loads(policyopt.new(problem="model.xml"))
        assert document["title"] == 'a "b" \\ [solver] starts = 1 é' and "solver" not in document


def doubling(count):
    """Functions of which each uses the one before twice."""
    bodies = ["x + x", *(f"f{k}(x) + f{k}(x + 1)" for k in range(count))]
    each = (
        f'<functionDefinition id="f{k}">{{lambda(x, {body})}}</functionDefinition>' for k, body in enumerate(bodies)
    )
    return f"<listOfFunctionDefinitions>{''.join(each)}</listOfFunctionDefinitions>"


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ((*DECAY, events(("A < 50", {"k": "0"}))), "event that is triggered by the state"),
        ((*DECAY, events(("sin(time) > 0", {"k": "0"}))), "no single start time"),
        ((*DECAY, events(("time > 5", {"A": "0"}), ("time > 5", {"A": "1"}))), "at the same time"),
        ((*DECAY, events(("time > 5", {"A": "B", "B": "A * B"}))), "each from the other"),
        ((*DECAY[:2], reactions(("A", "B", "k * delay(A, 2)"))), "delay()"),
        (
            (*DECAY[:2], reactions(("A", "B", "piecewise(k, A > 50, 0)"))),
            "piecewise or a comparison that depends on the state",
        ),
        ((*DECAY[:2], reactions(("A", "B", "arcsin(A)"))), "arcsin"),
        ((*DECAY[:2], reactions(("A", "B", "kappa * A"))), '"kappa" is not defined'),
        ((*DECAY[:2], "<listOfRules><algebraicRule>{k - 1}</algebraicRule></listOfRules>"), "algebraic rule"),
        ((*DECAY[:2], "<listOfConstraints><constraint>{A > 1}</constraint></listOfConstraints>"), "SBML constraint"),
        ((*DECAY[:2], rules(("assignment", "k", "start"), ("assignment", "start", "k"))), "in terms of itself"),
        ((*DECAY[:2], DECAY[2].replace("kineticLaw", "kineticlaw")), "not valid SBML"),
        ((DECAY[0].replace(' initialAmount="100"', ""), *DECAY[1:]), "no value"),
        ((doubling(40), *DECAY[:2], reactions(("A", "B", "f40(A)"))), "at most 20,000 parts"),
        ((*DECAY, "<notes>" * 200), "nested at most"),
        (("<listOfReactions>" + "<reaction/>" * 2001,), "at most 2,000"),
        ((*DECAY, "<oops>"), "not well-formed"),
    ],
)
def test_what_cannot_be_imported_is_refused_by_name_and_nothing_is_written(cli, parts, words):
    status, _, errors = cli("new", "mine.toml", "--from", saved(*parts))
    assert status == 2 and words in errors and "model.xml: line" in errors and not Path("mine.toml").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE sbml [<!ENTITY x SYSTEM "secret.txt">]><sbml><model name="&x;"/></sbml>', "DOCTYPE"),
        ("<html></html>", "not SBML"),
        (sbml().replace('level="3"', 'level="2"'), "do not go with the namespace"),
        ("", "not well-formed"),
        (" " * 20_000_001, "at most 20 MB"),
        ('<sbml xmlns:comp="urn:x" comp:required="true"/>', 'package "comp"'),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_plain_sbml_is_refused(text, words):
    Path("model.xml").write_text(text)
    with pytest.raises(InputError, match=words):
        policyopt.new(problem="model.xml")


def test_a_long_chain_of_reactions():
    Path("chain.xml").write_text(chain_of(150))
    last = policyopt.simulate(imported("chain.xml")).trajectory.iloc[-1]
    assert last.drop("time").sum() == pytest.approx(999 + 1.49) and last.R > 100


@with_samples
def test_published_models_give_their_expected_values():
    errors = [worst_error(xml) for xml in sorted(BIOMODELS.glob("*.xml"))]
    assert len(errors) == 17 and max(errors) < 1e-5


@with_samples
@pytest.mark.parametrize(
    ("number", "infected", "reproduction"),
    [
        (249, "I_1 I_2 I_1p I_2p", None),
        (950, "A_h I_h E_v I_v", None),
        (956, "Infected", 2.7),
        (984, "Exposed Infected", 10.25),
    ],
)
def test_a_published_model_is_credited_and_its_infected_are_suggested(number, infected, reproduction):
    text = policyopt.new(problem=(xml := BIOMODELS / f"BIOMD0000000{number}.xml"))
    document = tomllib.loads(text.replace("# infected =", "infected ="))
    assert document["model"]["infected"] == infected.split() and "states" not in document["model"]
    assert "pubmed" in " ".join(document["sources"]) and ("Grenfell" in text) == (number == 249)
    assert ("# Warning:" in text and "Peak_Time" in text) == (number == 956)
    if reproduction:
        course = policyopt.simulate(imported(xml, {"model.infected": infected.split()})).trajectory
        assert course.reproduction_number[0] == pytest.approx(reproduction, rel=1e-4)


@with_samples
def test_a_sample_of_the_sbml_test_suite():
    cases = suite_cases()[::5]
    verdicts = cases.index.map(lambda case: judged(case)[0])
    assert "wrong" not in verdicts and (verdicts[cases.plain == 1] == "passed").mean() >= 0.95


@with_samples
@pytest.mark.long
@pytest.mark.parametrize("settings", [{}, {"controls.control.every": 7, "controls.control.between": "constant"}])
def test_a_century_of_a_fast_infection_is_solved_with_no_tuning(settings):
    """It needs 25,600 steps. No rough optimum keeps the cap, and the full form cannot search on so many."""
    result = policyopt.solve(policyopt.load(controlled(BIOMODELS / "BIOMD0000000249.xml"), settings), progress=False)
    assert result.status == "optimal" and result.constraints["cap"]["price"] > 0
