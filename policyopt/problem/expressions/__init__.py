"""The expression language: its syntax, its values and the scope that gives names their values."""
