"""The derivative of the optimum by each parameter, from the optimiser alone."""
