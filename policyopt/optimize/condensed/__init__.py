"""The condensed form of collocation: each step solves its own equations, and the optimiser sees only decisions."""
