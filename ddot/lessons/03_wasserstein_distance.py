# %% [markdown]
# # 3. The Wasserstein distance is the special case
#
# Take $x_{k+1} = x_k + u_k$ and the cost $u^2$. The cheapest way from $x$ to $y$ in $S$ steps is
# $S$ equal moves, so $c(x, y) = (y - x)^2 / S$.
#
# **Fact.** The optimum is $W_2^2 / S$, and every particle moves at a constant speed. Between two
# Gaussians on a line, $W_2^2 = (m_1 - m_0)^2 + (s_1 - s_0)^2$, and on the way the mean $m$ and the
# standard deviation $s$ both change linearly.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np

import ddot

steps, (m0, s0), (m1, s1) = 4, (-1.5, 0.2), (1.0, 0.5)
problem = ddot.Problem(
    states={"x": (-math.inf, math.inf)},
    controls={"u": (-math.inf, math.inf)},
    dynamics={"x": "x + u"},
    cost="u^2",
    steps=steps,
    initial=ddot.Gaussian(m0, std=s0),
    target=ddot.Gaussian(m1, std=s1),
    grid=ddot.Grid(states=81, bounds=[(-2.5, 3.5)]),
)
theory = ((m1 - m0) ** 2 + (s1 - s0) ** 2) / steps

comparison = ddot.compare(problem, ["kantorovich", "gaussian-sdp"])
exact = comparison["gaussian-sdp"]
print(f"W2^2 / steps: {theory:.8f}   gaussian-sdp: {exact.value:.8f}")
assert math.isclose(exact.value, theory, rel_tol=1e-6)

# %%
for k, measure in enumerate(exact.measures):
    mean, std = measure.mean[0], math.sqrt(measure.covariance[0, 0])
    expected = np.interp(k, [0, steps], [m0, m1]), np.interp(k, [0, steps], [s0, s1])
    print(f"stage {k}: mean {mean:6.3f} ({expected[0]:6.3f})   std {std:.3f} ({expected[1]:.3f})")
    assert np.allclose((mean, std), expected, atol=1e-4)

# %% [markdown]
# A grid solves a slightly different problem, since a particle must stop at nodes. That costs extra,
# by about the square of the spacing. `compare` refined the grid to tie the two values together.

# %%
refinement = comparison.refinement
for (nodes,), value in zip(refinement.nodes, refinement.values, strict=True):
    print(f"{nodes:4} nodes: {value:.6f}, above the theory by {value - theory:.1e}")
assert 0 < refinement.values[-1] - theory < refinement.error
assert comparison.verdict == "holds"

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
ddot.plots.densities(exact, axes[0])
ddot.plots.trajectories(comparison["kantorovich"], axes[1], count=15)
ddot.plots.refinement(comparison, axes[2])
plt.show()
