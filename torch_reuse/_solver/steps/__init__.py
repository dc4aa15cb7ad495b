"""How APP takes a step: the inner solver, extrapolation, lengths and acceptance."""
