"""Arrays, functions and black boxes behind one way of asking for samples."""
