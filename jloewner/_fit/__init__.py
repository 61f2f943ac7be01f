"""The entry points, their algorithms, validation and the report."""
