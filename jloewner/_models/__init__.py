"""The Equinox models."""
