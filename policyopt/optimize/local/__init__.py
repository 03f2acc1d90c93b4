"""Local solvers. Each takes a program and a descent to another descent, which says why it stopped."""
