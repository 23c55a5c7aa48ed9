"""Linear-quadratic problems with noise, entropy, side constraints, or an end that is not exact.

All of them are one Riccati equation once the end and each side constraint have a price. Prices
give a lower bound, and an affine policy that keeps the constraints gives an upper one.
"""
