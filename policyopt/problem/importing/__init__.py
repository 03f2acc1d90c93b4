"""Turn differential equations from elsewhere into compartments and flows."""
