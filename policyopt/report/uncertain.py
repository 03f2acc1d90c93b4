"""The presentation of a stress test, and of one policy for many scenarios."""

from dataclasses import asdict, dataclass, replace

from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import Summary, Tables
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.uncertainty import JointDistribution
from policyopt.report import spread
from policyopt.report.blocks import Block
from policyopt.report.caveats import price_list_caveat
from policyopt.report.chances import CONFIDENCE, Chance
from policyopt.report.influence import FEWEST_SAMPLES, Influence, dependent, influences, varies
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.report.text import UNFINISHED, figures_in_words, policy_block
from policyopt.report.totals import objective_aim, objective_currency, objective_in_words
from policyopt.simulation.answer import Answer
from policyopt.studies.caveats import Caveats
from policyopt.studies.uncertain.hedge import EXPECTED_CHANCE, risks_of
from policyopt.studies.uncertain.robust import Robust
from policyopt.studies.uncertain.stress import Stress
from policyopt.wording import counted, listed, number, percent

MEASURES = {"mean": "the mean", "cvar": "the mean of the worst tenth", "worst": "the worst"}
NOT_A_VALUE = (
    "These shares do not say which parameter is worth a study: one may explain most of the variance and change no "
    "decision. For that, get its EVPPI from: policyopt compare RESULT... --samples N --threshold AMOUNT"
)


def present_stress(problem: LoadedProblem, answer: Answer, stress: Stress, since: float = 0.0) -> Presentation:
    """A stress test, whose summary has means over the samples. `answer` is that of the stated parameters."""
    definition = problem.definition
    count = len(stress.samples)
    plain = present_answer("stress", problem, answer)
    reported = spread.as_reported(definition, stress.totals)
    columns = spread.columns_of(reported)

    dimensions = JointDistribution(definition.uncertainty).dimension_of
    withheld = [stress.names[column] for column in dependent(stress.samples, dimensions)]
    found = {name: _influences(stress, values, withheld) for name, values in columns.items() if varies(values)}
    shares = {name: {parameter: one.share for parameter, one in row.items()} for name, row in found.items() if row}
    summary: Summary = spread.spread_summary(plain.summary, reported, stress.broken, "as_stated") | {
        "warnings": [*plain.summary["warnings"], *map(asdict, stress.warnings)],
        "method": {"name": "stress", "samples": count, "spot_check_gap": stress.gap},
        "influence": shares,
    }
    if withheld:
        summary["influence_withheld"] = withheld
    chances = spread.chances_broken(definition, stress.broken, "sample")
    if since:
        summary["count_from"] = since
        summary["warnings"] = [one for one in summary["warnings"] if one["code"] != "unfinished-epidemic"]
        chances.append(f"Limits over time count from {definition.clock.moment(since)}, and totals from the start.")
    blocks = [
        Block("answer", [f"Simulated under {counted(count, 'quasi-random sample')} of {listed(stress.names)}."]),
        spread.spread_table(definition, stress.totals, "Stated values", answer.run),
        price_list_caveat(problem),
        Block("prices", chances),
        _influence_block(stress, found, withheld),
        policy_block(definition, answer.run),
    ]
    lead = [*spread.spread_lead(definition, stress.totals, answer.baseline, "sample"), *chances, *_unfinished(answer)]
    tables = plain.tables | _sample_tables(definition, stress)
    draw = drawing("stress", definition, answer, stress, shares)
    return Presentation(problem, summary, tables, " ".join(lead), blocks, draw)


def _unfinished(answer: Answer) -> list[str]:
    return [UNFINISHED] if Caveats.of_run(answer.run, answer.warnings).postponed else []


def _influences(stress: Stress, values: Array, withheld: list[str]) -> dict[str, Influence]:
    pairs = zip(stress.names, influences(stress.samples, values), strict=False)
    return {name: influence for name, influence in pairs if name not in withheld}


def _influence_block(stress: Stress, found: dict[str, dict[str, Influence]], withheld: list[str]) -> Block:
    names = [name for name in stress.names if name not in withheld]
    if found and len(stress.names) > 1 and len(stress.samples) < FEWEST_SAMPLES:
        return Block("more", [f"It takes {FEWEST_SAMPLES} samples or more to say which parameter matters."])
    lines = []
    if found and withheld:
        lines.append(
            f"No share of the variance is given for {listed(withheld)}. They vary together in their table of samples, "
            "so the effect of one cannot be told from that of another."
        )
    if not names:
        return Block("more", lines)
    if found:
        lines.append(NOT_A_VALUE)
    rows = [[name, *map(str, row.values())] for name, row in found.items() if not name.startswith("costs.")]
    heading = "The share of the variance that each parameter explains alone, and the direction of its effect"
    return Block("more", lines, heading, [["", *names], *rows])


def _sample_tables(problem: Definition, stress: Stress) -> Tables:
    samples = dict(zip(stress.names, stress.samples.T, strict=True))
    samples |= spread.columns_of(spread.as_reported(problem, stress.totals))
    return {"samples": samples, "bands": spread.bands_table(problem, stress.times, stress.bands)}


@dataclass(frozen=True)
class _Performance:
    """How one policy fares in the fresh samples."""

    risks: dict[str, float]  # each measure of the objective
    held: Chance  # that all the constraints hold together
    broken: dict[str, Chance]

    @classmethod
    def of(cls, stress: Stress) -> "_Performance":
        risks = risks_of(stress.totals["objective"]["objective"])
        return cls(risks, Chance.of(stress.held), {name: Chance.of(flags) for name, flags in stress.broken.items()})

    def summary(self, sign: float) -> Summary:
        broken = {
            "chance_broken": {name: chance.share for name, chance in self.broken.items()},
            "chance_broken_count": {name: chance.count for name, chance in self.broken.items()},
            "chance_broken_interval": {name: chance.interval for name, chance in self.broken.items()},
        }
        risks = {name: sign * risk for name, risk in self.risks.items()}
        return {**risks, **self.held.as_keys("chance_held"), **broken}


def present_robust(problem: LoadedProblem, robust: Robust) -> Presentation:
    """A policy for many scenarios. It leads with the fresh samples, since its own scenarios favour it."""
    definition, answer = problem.definition, robust.answer
    plain = present_answer("solve", problem, answer)
    tables = plain.tables | {"scenarios": robust.scenarios}
    verdict, totals, *blocks = plain.blocks
    verdict = replace(verdict, lines=[*verdict.lines, _about_scenarios(definition, robust)])
    if not robust.fresh:
        return replace(plain, tables=tables, blocks=[verdict, totals, *blocks])
    stress = robust.fresh["robust"]
    ours, theirs = _Performance.of(stress), _Performance.of(robust.fresh["nominal"])
    extra = ours.risks["mean"] - theirs.risks["mean"]
    lead = [plain.lead]
    if stress.broken and answer.status != "infeasible":
        lead = [
            f"The policy keeps within the limits in {ours.held.in_words('fresh sample')}.",
            f"The optimum for the stated parameters does so in {theirs.held.in_words('fresh sample')}.",
            *figures_in_words(definition, answer),
            *_unfinished(answer),
        ]
    fresh: Summary = {"robust": ours.summary(definition.sign), "nominal": theirs.summary(definition.sign)}
    fresh |= {"samples": len(stress.samples), "cost_of_safety": extra}
    warnings = [*plain.summary["warnings"], *map(asdict, _chance_warnings(ours.held, robust.hedge.chance))]
    summary = plain.summary | {"fresh": fresh, "chance": robust.hedge.chance, "warnings": warnings}
    blocks = [verdict, _fresh_block(definition, robust.hedge.risk, ours, theirs), totals, *blocks]
    tables |= _sample_tables(definition, stress)
    draw = drawing("robust", definition, robust)
    return Presentation(problem, summary, tables, "\n".join(lead), blocks, draw, prints_lead=True)


def risk_in_words(problem: Definition, risk: str, scenarios: int) -> str:
    """What a policy for many scenarios seeks, as the start of a sentence."""
    verb = "maximises" if objective_aim(problem).gain else "minimises"
    return f"It {verb} {MEASURES[risk]} over {counted(scenarios, 'scenario')}"


def _about_scenarios(problem: Definition, robust: Robust) -> str:
    hedge = robust.hedge
    enforced = robust.scenarios["enforced"]
    about = (
        f"{risk_in_words(problem, hedge.risk, hedge.scenarios)}: "
        f"{objective_in_words(problem, robust.answer.run.objective)}. The costs and outcomes are means over them."
    )
    if not problem.graph.constraints:
        return about
    held = f"{int(enforced.sum())} of {counted(len(enforced), 'scenario')}"
    return f'{about} The constraints are imposed in {held}, and "verified" and "met" apply only to those.'


def _fresh_block(problem: Definition, risk: str, ours: _Performance, theirs: _Performance) -> Block:
    rows = [["", "This policy", "Optimum for stated values"]]
    for measure in dict.fromkeys(["mean", risk]):
        values = [objective_in_words(problem, trial.risks[measure]) for trial in (ours, theirs)]
        rows.append([f"Objective: {MEASURES[measure]}", *values])
    for name in ours.broken:
        chances = [trial.broken[name].in_brief() for trial in (ours, theirs)]
        rows.append([f"Samples that break {name} ({CONFIDENCE:.0%} interval)", *chances])
    usual = theirs.risks["mean"]
    extra = ours.risks["mean"] - usual
    amount = number(abs(extra), objective_currency(problem))
    share = f" ({abs(extra / usual):.1%})" if usual else ""
    effect = "costs" if extra >= 0 else "saves"
    if (aim := objective_aim(problem)).gain:
        effect = f"{'lowers' if extra >= 0 else 'raises'} {aim.text} by"
    cost = f"On average, allowing for the uncertainty {effect} {amount}{share}."
    return Block("answer", [cost], f"On {counted(ours.held.samples, 'fresh sample')}", rows)


def _chance_warnings(held: Chance, asked: float | None) -> list[Notice]:
    if held.interval[1] >= (asked or EXPECTED_CHANCE):
        return []
    message = f"The constraints hold in only {held.in_words('fresh sample')}"
    if asked:
        message += f", and not the {percent(asked)} that was asked for. Try more scenarios."
    else:
        message += ". Ask for the chance that you need, as in --chance 0.95, or try more scenarios."
    return [Notice("chance-not-met", message)]
