"""Controls: their shapes, the keys that state them, policies and feedback rules."""
