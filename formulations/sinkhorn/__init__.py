"""Sinkhorn's iteration by soft Bellman sweeps."""
