"""Work that takes many runs or solves, such as searches, sweeps, comparisons, fits and re-planning."""
