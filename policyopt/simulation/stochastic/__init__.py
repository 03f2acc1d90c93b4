"""Stochastic runs of any model, from its flows, in whole people."""
