"""Ways of finding barycentric weights, one a file."""
