from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stating import BOTH_FORMS, model, simulated, solved, stated, written

import policyopt
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.problem.dynamics import next_generation
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.problem import CompiledProblem

REGIONS, BANDS = ["North", "South", "West and Isles"], ["0-19", "20-64", "65+"]
CONTACTS = [[5.0, 2.0, 0.5], [1.0, 4.0, 0.7], [0.3, 1.5, 2.0]]
FORCE = "beta * contact @ travel @ ((I @ travel) / (N @ travel))"
seeds = st.integers(0, 2**32 - 1)


def assert_close(found, expected, rtol):
    """NumPy's own check passes where both are empty, or both NaN."""
    assert np.size(found) and np.size(expected)
    np.testing.assert_allclose(found, expected, rtol=rtol, equal_nan=False)


def by(axes, values):
    return {"by": axes, "values": np.asarray(values).tolist()}


def regional(sizes, beta, travel, regions=REGIONS, turned=False, **tables):
    """Three ages by some regions, so that with three a mix-up of the axes would pass every check of a length."""
    return {
        "horizon": 30,
        "groups": {"region": list(regions)},
        "population": {
            "bands": [0, 20, 65],
            "sizes": by(["region", "age"], np.transpose(sizes)) if turned else by(["age", "region"], sizes),
        },
        "parameters": {
            "beta": by("region", beta),
            "contact": by(["age", "age"], CONTACTS),
            "travel": by(["region", "region"], travel),
        },
        "model": {
            "compartments": {"S": "0.99 * N", "I": "0.01 * N", "R": 0},
            "stages": {"I": 2},
            "infected": ["I"],
            "flows": [{"from": "S", "to": "I", "rate": FORCE}, {"from": "I", "to": "R", "rate": 0.25}],
        },
        "outcomes": {"ill": "final(R)"},
    } | tables


def drawn(seed, count=3):
    random = np.random.default_rng(seed)
    travel = random.random((count, count)) + 3 * np.eye(count)
    return random.uniform(1e3, 1e5, (3, count)), random.uniform(0.03, 0.1, count), travel / travel.sum(axis=1)[:, None]


def ill(result, regions=REGIONS):
    return np.array([[result.outcomes[f"ill[{band}][{region}]"] for region in regions] for band in BANDS])


def alone(sizes, beta):
    """One region, stated with no groups."""
    tables = regional(sizes[:, None], [beta], [[1]])
    del tables["groups"]
    tables["population"]["sizes"] = sizes.tolist()
    tables["parameters"] = {"beta": float(beta), "contact": CONTACTS}
    tables["model"]["flows"][0]["rate"] = "beta * contact @ (I / N)"
    return simulated(**tables)


@settings(max_examples=4)
@given(seeds)
def test_splitting_a_population_into_identical_regions_changes_nothing(seed):
    sizes, beta, travel = drawn(seed)
    whole = alone(sizes[:, 0], beta[0])
    split = simulated(**regional(np.outer(sizes[:, 0], [0.2, 0.5, 0.3]), [beta[0]] * 3, travel))
    assert_close(ill(split).sum(axis=1), list(whole.outcomes.values()), rtol=1e-7)
    assert_close(*(one.trajectory["reproduction_number"] for one in (split, whole)), rtol=1e-7)


@settings(max_examples=3)
@given(seeds)
def test_uncoupled_regions_equal_separate_runs(seed):
    sizes, beta, _ = drawn(seed)
    separate = [list(alone(sizes[:, place], beta[place]).outcomes.values()) for place in range(3)]
    assert_close(ill(simulated(**regional(sizes, beta, np.eye(3)))), np.transpose(separate), rtol=1e-7)


@settings(max_examples=4)
@given(seeds, st.permutations(range(3)))
def test_reordering_labels_or_axes_changes_nothing(seed, order):
    sizes, beta, travel = drawn(seed)
    other = regional(sizes[:, order], beta[order], travel[order][:, order], [REGIONS[k] for k in order], turned=True)
    assert_close(ill(simulated(**other)), ill(simulated(**regional(sizes, beta, travel))), rtol=1e-7)


def test_one_region_is_no_region():
    sizes, beta, _ = drawn(0)
    found = simulated(**regional(sizes[:, :1], beta[:1], [[1]], ["All"])).outcomes
    assert found == pytest.approx(alone(sizes[:, 0], beta[0]).outcomes)


@settings(max_examples=4)
@given(seeds)
def test_moves_and_events_conserve_people_and_the_compiled_integrator_agrees(seed):
    sizes, beta, travel = drawn(seed)
    tables = regional(sizes, beta, travel)
    tables["parameters"]["ageing"] = by(["age", "age"], [[0, 0.01, 0], [0, 0, 0.02], [0, 0, 0]])
    tables["model"]["flows"] += [
        {"from": "I", "to": "I", "rate": "0.1 * travel"},
        {"from": "S", "to": "S", "rate": "beta * ageing"},
        {"from": "S", "to": "R", "share": "5 * beta", "at": [0, 7.5]},
        {"from": "I", "to": "I", "share": "travel", "at": 7.5},
        {"from": "R", "to": "S", "amount": 3, "at": 20},
    ]
    problem = stated(**tables)
    result = policyopt.simulate(problem, progress=False)
    assert_close(result.trajectory[["S", "I", "R"]].sum(axis=1), sizes.sum(), rtol=1e-9)
    own = problem._definition
    graph = own.parametric
    step = CompiledProblem(graph, own.controls, make_mesh(own, own.controls), Options(), list(graph.outcomes.values()))
    assert_close(simulate_batch(step, np.empty((1, 0))).totals[0], list(result.outcomes.values()), rtol=2e-5)


def test_the_operations_on_axes_are_numpys():
    sizes, beta, travel = drawn(1)
    contact = np.array(CONTACTS)
    expected = {
        "contact @ x": contact @ sizes,
        "x @ contact": contact.T @ sizes,
        "travel @ x": sizes @ travel.T,
        "x @ travel": sizes @ travel,
        "(contact + beta * contact) @ x": (1 + beta) * (contact @ sizes),
        "travel * beta @ x": (beta * sizes) @ travel.T,
        "x * 0 + sum(x, age)": np.tile(sizes.sum(axis=0), (3, 1)),
        "x * 0 + max(x, region)": np.tile(sizes.max(axis=1)[:, None], 3),
        "x * 0 + x['65+']": np.tile(sizes[2], (3, 1)),
        "x * 0 + x['20-64']['West and Isles']": np.full((3, 3), sizes[1, 2]),
        "x * 0 + travel['South']": np.tile(travel[1], (3, 1)),
        "x * 0 + sum(travel * beta, region)": np.tile(travel @ beta, (3, 1)),
        "cumsum(x)": sizes.cumsum(axis=0),
    }
    tables = regional(sizes, beta, travel, outcomes={f"o{k}": text for k, text in enumerate(expected)})
    tables["parameters"]["x"] = "initial(N)"
    found = np.reshape(list(simulated(**tables).outcomes.values()), (-1, 3, 3))
    assert_close(found, list(expected.values()), rtol=1e-12)


def test_a_state_takes_the_axes_that_its_equation_needs():
    tables = regional(*drawn(2), outcomes={"wells": "final(water)", "owed": "final(debt)"})
    tables["model"]["states"] = {
        "water": {"change": "sum(I, age) - travel @ water"},
        "debt": {"start": -1, "change": "sum(I)"},
    }
    tables["outcomes"]["days_ill"] = "integral(sum(I))"
    outcomes = simulated(**tables).outcomes
    assert list(outcomes) == [*(f"wells[{region}]" for region in REGIONS), "owed", "days_ill"]
    assert outcomes["owed"] == pytest.approx(outcomes["days_ill"] - 1)


def test_a_large_matrix_has_the_reproduction_number_that_its_eigenvalues_give(monkeypatch):
    tables = regional(*drawn(3, 15), regions=[f"R{k}" for k in range(15)])
    by_products = simulated(**tables).trajectory["reproduction_number"]
    monkeypatch.setattr(next_generation, "MAX_FORMED_KINDS", 100)
    assert_close(by_products, simulated(**tables).trajectory["reproduction_number"], rtol=1e-7)


def test_many_regions_that_migrate_give_the_compiled_integrator_the_simulators_figures():
    sizes, beta, travel = drawn(4, 12)
    tables = regional(sizes, beta, travel, regions=[f"R{k}" for k in range(12)])
    tables["model"]["flows"] += [{"from": name, "to": name, "rate": "0.05 * travel"} for name in "SI"]
    problem = stated(**tables)
    own, outcomes = problem._definition, policyopt.simulate(problem, progress=False).outcomes
    step = CompiledProblem(
        own.parametric, own.controls, make_mesh(own, own.controls), Options(), [*own.parametric.outcomes.values()]
    )
    assert_close(simulate_batch(step, np.empty((1, 0))).totals[0], list(outcomes.values()), rtol=1e-6)


def test_tables_are_matched_by_label_in_every_layout_and_are_saved_so():
    sizes, beta, travel = drawn(5)
    right = ill(simulated(**regional(sizes, beta, travel)))
    order = [2, 0, 1]
    shuffled = [REGIONS[k] for k in order]
    wide = pd.DataFrame(sizes[:, order], pd.Index(BANDS, name="age"), [name.upper() for name in shuffled])
    matrix = pd.DataFrame(travel[order][:, ::-1], pd.Index(shuffled, name="home"), REGIONS[::-1])
    pd.DataFrame({"name": shuffled, "other": [1, 2, 3], "beta": beta[order]}).to_csv("beta.csv", index=False)
    layouts = [
        (wide.assign(Total=wide.sum(axis=1)), matrix),
        (wide.T, matrix.stack().rename_axis(["origin", "destination"]).rename("share")),
        (
            wide.stack().rename_axis(["age", "region"]).rename("people"),
            matrix.T.stack().rename_axis(["to", "from"]).rename("share"),
        ),
    ]
    for people, moves in layouts:
        people.to_csv("people.csv")
        moves.to_csv("travel.csv")
        tables = regional(sizes, beta, travel)
        tables["population"]["sizes"] = "people.csv"
        tables["parameters"] |= {"beta": {"file": "beta.csv", "column": "beta"}, "travel": {"file": "travel.csv"}}
        result = simulated(**tables)
        assert_close(ill(result), right, rtol=1e-9)
    result.save("saved")
    assert_close(ill(policyopt.simulate("saved", progress=False)), right, rtol=1e-9)


def test_contacts_between_risk_groups_are_made_reciprocal():
    tables = {
        "groups": {"risk": ["low", "high"]},
        "population": {"sizes": [900, 100]},
        "contacts": {"partners": [[1, 1], [3, 5]]},
        "outcomes": {"across": "partners['low']['high'] * initial(N['low'])", "back": "partners['high']['low'] * 100"},
    }
    assert simulated(model=model(S="N"), **tables).outcomes == pytest.approx({"across": 600, "back": 600})


def test_a_small_regions_violation_is_not_hidden_by_a_large_regions_tolerance():
    tables = {"groups": {"region": ["Large", "Small"]}, "constraints": {"beds": "X <= [1e6, 100]"}}
    found = simulated(model=model(X=[1_000_500, 105]), **tables).constraints["beds"]
    assert (found["met"], found["label"], found["margin"]) == (False, "Small", -5)


@BOTH_FORMS
def test_a_supply_goes_to_the_region_where_it_is_worth_most(form):
    result = solved(
        form,
        groups={"region": ["North", "South", "East"]},
        model=model({"to": "V", "total": "doses"}, V=1),
        controls={
            "doses": {"by": "region", "min": 0, "max": [4, 4, 4], "normal": 0, "every": 2, "between": "constant"}
        },
        maximize="sum([1, 3, 2] * (final(V) - 1))",
        constraints={"supply": "sum(doses) <= 6"},
    )
    assert result.objective == pytest.approx(10 * (3 * 4 + 2 * 2), rel=1e-5)
    assert result.constraints["supply"]["price"] == pytest.approx(20, rel=1e-2)
    assert list(result.policy) == ["time", "doses[North]", "doses[South]", "doses[East]"]
    assert "doses South: at 4 on days 0 to 10" in str(result)


def test_a_hundred_regions_give_a_short_answer_and_their_plots():
    regions = [f"R{k:03}" for k in range(100)]
    tables = {"groups": {"region": regions}, "controls": {"u": {"by": "region", "min": 0, "max": 1, "normal": 0}}}
    flows = [{"from": "S", "to": "I", "rate": "(1 - u) * I"}, {"from": "I", "rate": 0.5}]
    policy = pd.DataFrame({"time": [0, 10]} | {f"u[{name}]": [k / 100] * 2 for k, name in enumerate(regions)})
    result = simulated(
        policy, model=model(*flows, S=1, I=0.01) | {"infected": ["I"]}, outcomes={"left": "final(S)"}, **tables
    )
    assert len(str(result).splitlines()) < 22
    assert "R099: at 0.99" in str(result) and "used in 99 of 100" in str(result)
    assert {"policy.png", "infections-by-region.png"} <= {path.name for path in result.save("out").iterdir()}


@pytest.mark.parametrize(
    ("change", "key", "cause"),
    [
        ({"beta": [0.1, 0.2, 0.3]}, "parameters.beta", "could be for each band or for each region"),
        ({"beta": [0.1, 0.2]}, "parameters.beta", "matches the length of no axis"),
        ({"beta": by("regoin", [1, 2, 3])}, "parameters.beta.by", 'did you mean "region"'),
        ({"beta": by("region", [1, 2])}, "parameters.beta.values", "for each region, 3 in all"),
        ({"beta": {"by": "region", "values": {"North": 1, "South": 2}}}, "parameters.beta", '"West and Isles"'),
        ({"beta": "initial(N['Nort'])"}, "parameters.beta", 'did you mean "North"'),
        ({"beta": "contact @ initial(sum(N, age))"}, "parameters.beta", "the matrix is along age"),
        ({"beta": "contact + travel"}, "parameters.beta", "matrices along age and region"),
        ({"beta": "sum(initial(N), place)"}, "parameters.beta", "is an axis"),
        ({"beta": {"file": "North,1\nSouth,2\nWest,3"}}, "parameters.beta", 'unknown region "West"'),
        ({"beta": {"file": "North,1\nSouth,2"}}, "parameters.beta", 'no value for the region "West and Isles"'),
        ({"beta": {"file": "North,1\nSouth,2\nNorth,3"}}, "line 4", '"North" is there twice'),
    ],
)
def test_a_mistake_with_axes_is_refused_with_its_key_and_cause(cli, change, key, cause):
    if "file" in change["beta"]:
        Path("beta.csv").write_text(f"place,beta\n{change['beta']['file']}\n")
        change = {"beta": {"file": "beta.csv"}}
    tables = regional(*drawn(0))
    tables["parameters"] |= change
    status, _, error = cli("check", written(**tables))
    assert status == 2
    assert key in error and cause in error, error


def test_a_repeated_label_is_refused(cli):
    status, _, error = cli("check", written(**regional(*drawn(0), regions=["North", "South", "North"])))
    assert status == 2
    assert 'groups.region: the label "North" is there twice' in error
