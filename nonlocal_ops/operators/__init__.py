"""Linear operators on grid functions."""
