"""Cost, time and memory of the bundled UK problems, and the price of a bed beside two solves at nearby bed counts."""

from process import header, measure, row

import policyopt

MEASURED_ELSEWHERE = ("uk-exit-uncertain", "uk-exit-replan", "uk-regions")


def main() -> None:
    header("Command", "Status", "Cost, £ bn", "Deaths", "Peak bed demand", "Seconds", "GB")
    runs = {}
    for name in policyopt.list()["problems"]:
        if name.startswith("uk-") and name not in MEASURED_ELSEWHERE:
            command = {"uk-do-nothing": "simulate", "uk-exit-trigger": "search"}.get(name, "solve")
            run = runs[name] = measure(command, name, *["--trials", "1000"] * (command == "search"))
            outcomes = run.summary["outcomes"]
            row(
                f"`{command} {name}`",
                run.summary["status"],
                f"{run.summary['objective'] / 1e9:.3f}",
                f"{outcomes['deaths']:,.0f}",
                f"{outcomes['peak_bed_demand']:,.0f}",
                f"{run.seconds:.0f}",
                f"{run.gigabytes:.2f}",
            )
    fewer, more = (measure("solve", "uk-exit", settings={"parameters.beds": beds}) for beds in (12_250, 12_750))
    slope = (fewer.summary["objective"] - more.summary["objective"]) / 500
    price = runs["uk-exit"].summary["constraints"]["capacity"]["price"]
    print(f"\nA bed is priced at £{price:,.0f}. Solves at 12,250 and 12,750 beds give £{slope:,.0f}.")


if __name__ == "__main__":
    main()
