"""Jackknife empirical likelihood: the solver, and the models other than IV that use it."""
