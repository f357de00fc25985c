"""From a structure to its inverse: the table of strategies, and the loop that judges them."""
