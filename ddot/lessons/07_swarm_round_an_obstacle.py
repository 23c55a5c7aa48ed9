# %% [markdown]
# # 7. A swarm round an obstacle
#
# Agents in the plane move by $x_{k+1} = x_k + u_k$ at the cost $|u|^2$, and may not enter a disc.
# The target is the initial square, shifted by $d = (3, 0.2)$. Nobody is told which side to take,
# or where in the target to end.
#
# **Fact.** Without the disc all agents move in step, and the optimum is $|d|^2 / S$. The disc can
# only make it dearer.

# %%
import matplotlib.pyplot as plt
import numpy as np

import ddot

problem = ddot.load_example("obstacle")
radius = problem.parameters["radius"]
shift = problem.target.lower - problem.initial.lower
unhindered = shift @ shift / problem.steps

# %% [markdown]
# A higher value on a grid would not prove that the disc costs anything, since stopping at nodes
# costs something too. Polynomial value functions need no grid: where a sum of squares certifies
# their Bellman inequality, they bound the continuous optimum from below.

# %%
floor = ddot.solve(problem, "sos")
solution = ddot.solve(problem, "kantorovich", grid=(41, 25))
print(f"without the disc, in theory:  {unhindered:.4f}")
print(f"with it, proved at least:     {floor.lower:.4f}")
print(f"with it, on 41 x 25 nodes:    {solution.value:.4f}")
assert unhindered < floor.lower < solution.value

# %% [markdown]
# The swarm divides, and the larger part passes on the side where the target lies.

# %%
curves = solution.trajectories
above = curves.weights[curves.states[:, problem.steps // 2, 1] > 0].sum()
print(f"{above:.0%} of the swarm passes above the disc")
assert 0.5 < above < 0.9
assert np.linalg.norm(curves.states, axis=-1).min() >= radius

# %% [markdown]
# Now steer agents that start anywhere, not just at nodes. On a grid the minimum of
# $L + v_{k+1}$ has ties, and the optimum shares the mass among them. The controller sends all of it
# one way, and leaves holes in the target. The randomised policy shares it as the optimum does.

# %%
steered, shared = (solution.simulate(600, randomised=choice) for choice in (False, True))
print(f"controller: {steered}\npolicy:     {shared}")
assert shared.wasserstein < steered.wasserstein / 2
assert abs(shared.cost / solution.value - 1) < 0.03

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
ddot.plots.densities(solution, axes[0])
ddot.plots.trajectories(solution, axes[0], count=24)
ddot.plots.value_functions(solution, axes[1], stages=3)
plt.show()

# %% [markdown]
# In a notebook, `ddot.plots.animation(solution)` plays the stages one after another.
