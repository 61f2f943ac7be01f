"""The ways to a model, one per file. Each yields candidates, and knows no other."""
