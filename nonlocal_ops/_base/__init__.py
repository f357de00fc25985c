"""Array, thread and validation helpers with no mathematics of their own."""
