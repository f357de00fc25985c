"""Discrete convolution of a padded array: the tuned code behind `NonlocalOperator`."""
