"""Questions about a problem: the hypotheses of the theory, and the error of the grid."""
