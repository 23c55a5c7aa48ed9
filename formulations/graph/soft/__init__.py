"""Soft minima in place of minima: the sweeps of a problem with an entropy."""
