"""The search for the best basin: starts, a multistart, variations and challengers."""
