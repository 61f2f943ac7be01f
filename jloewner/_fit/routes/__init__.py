"""One file for each way to a model. `goal.py` says what a route is."""
