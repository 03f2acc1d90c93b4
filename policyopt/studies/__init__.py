"""Work that takes many runs or solves: fits, and the reproduction of papers."""
