"""The dynamics: compartments, flows, delays, the initial condition and the next-generation matrix."""
