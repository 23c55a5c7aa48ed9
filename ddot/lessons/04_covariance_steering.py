# %% [markdown]
# # 4. Covariance steering
#
# A cart has a position and a speed, and one force acts on it: $x_{k+1} = A x_k + B u_k$. A cloud of
# carts at rest is to be moved and reshaped with the least energy $\sum u_k^2$.
#
# **Fact** (Theorem 2). For a linear system, a quadratic cost and Gaussian marginals, quadratic
# value functions suffice. The Bellman inequality becomes a matrix inequality, and the optimal
# controller is linear.
#
# With this cost there is a formula to check it by. Let $\Phi = A^S$, and let
# $G = \sum_k A^k B B^T (A^k)^T$ be the Gramian. Then $c(x, y) = |G^{-1/2} (y - \Phi x)|^2$. So the
# optimum is the squared Wasserstein distance between the laws of $G^{-1/2} \Phi x$ and
# $G^{-1/2} y$.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import inv, matrix_power
from scipy.linalg import sqrtm

import ddot

steps, free = 10, (-math.inf, math.inf)
initial = ddot.Gaussian([-3, 0], covariance=[[0.2, 0.06], [0.06, 0.1]])
target = ddot.Gaussian([3, 0], covariance=[[0.05, -0.04], [-0.04, 0.12]])
problem = ddot.Problem(
    states={"position": free, "speed": free},
    controls={"force": free},
    dynamics={"position": "position + 0.4*speed + 0.08*force", "speed": "speed + 0.4*force"},
    cost="force^2",
    steps=steps,
    initial=initial,
    target=target,
)

A, B = np.array([[1, 0.4], [0, 1]]), np.array([[0.08], [0.4]])
reach = np.hstack([matrix_power(A, k) @ B for k in range(steps)])
last = inv(sqrtm(reach @ reach.T))
first = last @ matrix_power(A, steps)
S0, S1 = first @ initial.covariance @ first.T, last @ target.covariance @ last.T
shift = last @ target.mean - first @ initial.mean
theory = shift @ shift + np.trace(S0 + S1 - 2 * sqrtm(sqrtm(S0) @ S1 @ sqrtm(S0)))

# %% [markdown]
# `gaussian-sdp` is Theorem 2's program. `covariance-sdp` is its dual, whose variables are the
# second moments of the state and the control.

# %%
comparison = ddot.compare(problem, ["gaussian-sdp", "covariance-sdp", "gaussian-closed-form"])
print(f"{'theory':20} {theory:.7f}")
for result in comparison.results:
    print(f"{result.formulation:20} {result.value:.7f}")
    assert math.isclose(result.value, theory, rel_tol=1e-6)
assert comparison.verdict == "holds"

# %% [markdown]
# The gains close the loop. Push the covariance through it, and it arrives at the target's.

# %%
solution, covariance = comparison["gaussian-sdp"], initial.covariance
for gain in solution.gains:
    covariance = (A + B @ gain) @ covariance @ (A + B @ gain).T
print(f"target:  {target.covariance.tolist()}\nreached: {covariance.round(6).tolist()}")
assert np.allclose(covariance, target.covariance, atol=1e-6)

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained", width_ratios=(2, 1))
ddot.plots.ellipses(solution, axes[0])
ddot.plots.trajectories(solution, axes[0], count=8)
ddot.plots.ellipses(solution, axes[1], states="speed")
plt.show()
