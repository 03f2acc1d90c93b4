"""Re-planning as the data arrive: stochastic model predictive control, from counts that are noisy and late."""
