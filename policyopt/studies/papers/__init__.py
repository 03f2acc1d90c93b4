"""Each paper's published figures, and how ours are computed. One module for each paper."""
