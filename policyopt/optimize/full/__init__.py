"""The full form of collocation: every state at every point is a variable, and the mesh adapts."""
