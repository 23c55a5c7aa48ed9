"""Graphs beyond Theorem 1: other ends, side constraints and noise, all handled through prices."""
