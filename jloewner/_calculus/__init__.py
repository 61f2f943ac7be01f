"""Answers from a model: integrals, moments, Sobol indices and extrema."""
