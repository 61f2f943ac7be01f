"""Realizations, state-space models, poles and the Kolmogorov form."""
