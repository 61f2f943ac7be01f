"""What a route reads: a grid, or rows."""
