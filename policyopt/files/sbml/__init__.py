"""Read a model in SBML, the Systems Biology Markup Language (Keating and others 2020, Mol. Syst. Biol. 16, e9110)."""
