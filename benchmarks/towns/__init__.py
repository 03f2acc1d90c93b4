"""A town whose transmission drifts, and the triggers that re-planning is compared with there."""
