"""The table of the answers to the random problems."""

from collections import Counter
from statistics import median

from harness.jobs import Store
from harness.tables import header, paragraph, row, two_figures
from random_problems.cases import draw
from random_problems.judging import Judged, attempt


def print_answers(store: Store, numbers: range, times: int) -> None:
    answers = [Judged(**one) for one in store.in_parallel(attempt, [(times, number) for number in numbers])]
    optimal = sum(one.verdict == "optimal" for one in answers)
    feasible = [draw(number) for number, one in zip(numbers, answers, strict=True) if one.verdict == "feasible"]
    seconds = [one.seconds for one in answers]
    header("Measure", "Result")
    row("`optimal`", optimal)
    row("`feasible`, with the reason", f"{len(feasible)}, of which {sum(case.is_stiff for case in feasible)} are stiff")
    row("Verified wrongly, or failed", len(answers) - optimal - len(feasible))
    row("The most that a small change saves, as a share", f"{max(one.beaten_by for one in answers):.1e}")
    row(
        "Seconds for a solve, on one core",
        f"A median of {median(seconds):.1f}, and at most {two_figures(max(seconds))}",
    )
    if times:
        verdicts = Counter(verdict for one in answers for verdict in one.sensitivities)
        paragraph("Sensitivities:", ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()) + ".")
        paragraph(
            f"{sum(one.above_best <= 1e-3 for one in answers)} of {len(answers)} are within 0.1% of the best found."
        )
