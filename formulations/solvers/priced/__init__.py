"""Programs and solvers for graphs with other ends, side constraints or noise."""
