"""Refinements. Each takes a program and a descent to a more exact program, and the descent on that."""
