"""The simulator, which shares no numerics with the optimiser and supplies every number that is reported."""
