"""Solvers for samples at scattered points: arrays in, arrays out."""
