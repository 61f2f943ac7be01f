"""Pure array functions: Loewner matrices, null vectors, bases, contractions."""
