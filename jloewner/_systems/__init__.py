"""Realizations, state-space models, poles, stability, passivity and the Kolmogorov form."""
