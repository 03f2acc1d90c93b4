"""The fixed-step integrators of the condensed form, and the rollout of their compiled step."""
