"""The solvers: pure functions from samples, sample weights and a size to a model's parts."""
