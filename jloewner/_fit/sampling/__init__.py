"""Steps that take more samples, or learn about them, for the routes that follow."""
