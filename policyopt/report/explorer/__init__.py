"""`explore.html`: one page on which a reader moves among the solved cells of a sweep, or along a front."""
