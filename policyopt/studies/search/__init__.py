"""Search for a policy without gradients, as an Optuna study."""
