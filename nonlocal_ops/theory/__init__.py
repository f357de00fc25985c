"""What can be proved or computed of a structure: coercivity, uniqueness and spectra."""
