"""What the samples say, and how good a model of them is."""
