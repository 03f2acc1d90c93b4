"""Judge imports by the published models and the SBML Test Suite, where those are at hand."""

import io
import re
import tempfile
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from examples import ROOT

import policyopt
from policyopt.api.arguments import loaded
from policyopt.simulation.run import simulate

SAMPLES = ROOT.parent / "shared" / "samples"
BIOMODELS, SUITE = SAMPLES / "biomodels", SAMPLES / "sbml-test-suite.zip"
STRONGEST = 0.9  # level of a control
NAMED = ("compartments", "states", "observables")


def imported(xml, settings=None):
    with tempfile.TemporaryDirectory() as folder:
        policyopt.new(Path(folder, "imported.toml"), problem=xml)
        return policyopt.load(Path(folder, "imported.toml"), settings or {})


def worst_error(xml):
    """The most by which a published model misses its expected values, as a share of each variable's greatest size."""
    expected = pd.read_csv(xml.with_name("expected.csv")).query("model == @xml.stem").set_index("variable")
    last = policyopt.simulate(imported(xml)).trajectory.iloc[-1][expected.index]
    return float(((last - expected.value_at_100).abs() / expected.greatest.clip(lower=1e-300)).max())


def controlled(xml):
    """A model with a control on each flow of new infections, a cost of effort, and a cap.

    The cap lies halfway between what no control and the strongest give. It is on the infected at any time or, where
    no control lowers their peak, on the time that they spend infected in all.
    """
    text = policyopt.new(problem=xml)
    model = tomllib.loads(text.replace("# infected =", "infected ="))["model"]
    infected, flows = model["infected"], model["flows"]
    for flow in flows:
        if flow.get("to") in infected and flow.get("from") not in (None, *infected):
            flow.update({key: f"(1 - control) * ({flow[key]})" for key in ("rate", "total") if key in flow})
    ill = " + ".join(infected)
    settings = {"model.infected": infected, "model.flows": flows, "costs.effort": "integral(control**2)"}
    settings |= {"controls.control": {"min": 0, "max": STRONGEST, "normal": 0}, "model.observables.ill": ill}
    problem = imported(xml, settings | {"outcomes.highest": "peak(ill)", "outcomes.burden": "integral(ill)"})
    none, most = (
        policyopt.simulate(problem, pd.DataFrame({"time": [0], "control": [level]})).outcomes
        for level in (0, STRONGEST)
    )
    name, capped = ("highest", "ill") if most["highest"] < 0.99 * none["highest"] else ("burden", "burden")
    return policyopt.load(problem, {"constraints.cap": f"{capped} <= {(none[name] + most[name]) / 2:.6g}"})


def suite_cases():
    with zipfile.ZipFile(SUITE) as suite:
        return pd.read_csv(suite.open("cases.csv"), dtype={"case": str}).set_index("case")


def judged(case):
    """One of `passed`, `refused` and `wrong`, and the reason."""
    with zipfile.ZipFile(SUITE) as suite, tempfile.TemporaryDirectory() as folder:
        xml = Path(suite.extract(f"{case}/model.xml", folder))
        lines = (line.partition(":") for line in suite.read(f"{case}/settings.txt").decode().splitlines())
        stated = {key: [word.strip() for word in text.split(",") if word.strip()] for key, _, text in lines}
        right = pd.read_csv(io.BytesIO(suite.read(f"{case}/results.csv")), skipinitialspace=True, dtype=float)
        try:
            found = _course(xml, stated, right.iloc[:, 0].to_numpy())
        except policyopt.PolicyoptError as error:
            return "refused", error.message
    for name, values in zip(stated["variables"], right.to_numpy().T[1:], strict=True):
        allowed = float(stated["absolute"][0]) + float(stated["relative"][0]) * np.abs(values)
        if not (close := np.abs(found[name] - values) <= allowed).all():
            row = close.argmin()
            return "wrong", f"{name} is {found[name][row]:g} at time {right.iloc[row, 0]:g}, and not {values[row]:g}"
    return "passed", ""


def _course(xml, stated, times):
    """The suite's variables at its times. A trajectory has other rows, so the simulator's own path is read."""
    import libsbml

    document = libsbml.readSBML(str(xml))
    model, names = document.getModel(), tomllib.loads(policyopt.new(problem=xml))
    known = {*names.get("parameters", {})}.union(*(names["model"].get(key, {}) for key in NAMED))

    def value(name):
        if name in known or f"{name}_" in known:
            return name if name in known else f"{name}_"
        return repr(model.getCompartment(name).getSize())  # of one that no formula needs

    shown = {
        name: f"{value(name)} / {value(model.getSpecies(name).getCompartment())}"
        if name in stated["concentration"] and model.getSpecies(name)
        else value(name)
        for name in stated["variables"]
    }
    settings = {f"model.observables.shown_{name}": text for name, text in shown.items()}
    problem = loaded(imported(xml, settings | {"horizon": float(times[-1])})).definition
    watch = simulate(problem, problem.controls.fixed()).watch
    return {name: watch.at([problem.graph.observables[f"shown_{name}"].sx], times)[:, 0] for name in shown}


def sbml(*parts, attributes=""):
    """A file of level 3, in which each formula stands between braces, as libSBML's infix notation has it."""

    def mathml(found):
        import libsbml

        return libsbml.writeMathMLToString(libsbml.parseL3Formula(found[1])).partition("?>")[2]

    body = re.sub(r"\{(.*?)\}", mathml, "\n".join(parts))
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"{attributes}>\n'
        f'<model id="tried">\n{body}\n</model></sbml>'
    )


def species(size=1, **amounts):
    keys = 'compartment="town" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"'
    each = (f'<species id="{name}" initialAmount="{amount}" {keys}/>' for name, amount in amounts.items())
    place = f'<listOfCompartments><compartment id="town" size="{size}" constant="true"/></listOfCompartments>'
    return f"{place}<listOfSpecies>{''.join(each)}</listOfSpecies>"


def parameters(**values):
    each = (f'<parameter id="{name}" value="{value}" constant="false"/>' for name, value in values.items())
    return f"<listOfParameters>{''.join(each)}</listOfParameters>"


def reactions(*stated):
    """Each is its reactants and its products, as names between spaces, and its rate."""

    def side(tag, names):
        each = (f'<speciesReference species="{name}" stoichiometry="1" constant="true"/>' for name in names.split())
        return f"<listOf{tag}>{''.join(each)}</listOf{tag}>"

    each = (
        f'<reaction id="r{number}" reversible="false">{side("Reactants", taken)}{side("Products", made)}'
        f"<kineticLaw>{{{rate}}}</kineticLaw></reaction>"
        for number, (taken, made, rate) in enumerate(stated)
    )
    return f"<listOfReactions>{''.join(each)}</listOfReactions>"


def chain_of(count):
    """An epidemic with so many reactions, in which every stage of the infection is infectious."""
    stages = [f"I{place}" for place in range(count - 1)]
    steps = [(here, there, f"gamma * {here}") for here, there in zip(stages, [*stages[1:], "R"], strict=True)]
    return sbml(
        species(S=999, R=0, **dict.fromkeys(stages, 0.01)),
        parameters(beta=3e-4, gamma=count / 5),
        reactions(("S", "I0", f"beta * S * ({' + '.join(stages)})"), *steps),
    )
