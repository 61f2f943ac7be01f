"""The user's arguments, checked and in one form: arrays, tables, xarray."""
