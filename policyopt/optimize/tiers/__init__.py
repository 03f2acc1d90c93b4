"""From the continuous optimum to a schedule of named tiers."""
