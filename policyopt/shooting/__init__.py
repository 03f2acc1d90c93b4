"""Single shooting: one compiled problem, for solving, batches, fitting, scenarios and re-planning."""
