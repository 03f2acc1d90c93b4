"""How often the multistart reaches the best known cost, with and without each of its heuristics."""
