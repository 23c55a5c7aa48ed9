# %% [markdown]
# # 2. The paper's example
#
# Wu and Rantzer, in *Duality-based Dynamical Optimal Transport of Discrete Time Systems*, steer one
# Gaussian to another through $x_{k+1} = x_k + 0.3 \sin x_k + u_k$ on $[0, 3]$, at the cost
# $0.01 x^4 + u^2$. Their five times are four steps. `sine-drift.toml` is the same problem as a
# file.
#
# **Fact** (Theorem 1). The best value functions, the best coupling and the best measure on curves
# all give the same number: $C_2 = C_1 = K = KR = D_1$.

# %%
import matplotlib.pyplot as plt
import sympy as sp

import ddot

x, u = sp.symbols("x u")
problem = ddot.Problem(
    states={x: (0, 3)},
    controls={u: (-sp.oo, sp.oo)},
    dynamics={x: x + 0.3 * sp.sin(x) + u},
    cost=0.01 * x**4 + u**2,
    steps=4,
    initial=ddot.Gaussian(0.7, variance=0.03),
    target=ddot.Gaussian(2.1, variance=0.05),
)
chain = ["bellman-lp", "bellman-equation", "kantorovich", "kantorovich-dual", "path-lp"]
comparison = ddot.compare(problem, chain, grid=101)
print(comparison)
assert comparison.verdict == "holds"

# %% [markdown]
# That is the optimum on 101 nodes. On a line, with this cost, optimal trajectories do not cross, so
# the continuous optimum comes from pairing the quantiles of the two marginals. The grid's lies
# 0.2% above it.

# %%
on_grid, continuous = comparison["bellman-lp"], ddot.solve(problem, "quantile")
print(f"101 nodes: {on_grid.value:.8f}   continuous: {continuous.value:.8f} (an estimate)")
assert 0.001 < on_grid.value / continuous.value - 1 < 0.003

# %% [markdown]
# The paper solves the dual by the Chambolle-Pock iteration, and finds that the cost has settled
# after about 250 iterations. A curve that looks flat proves nothing, since an iterate satisfies no
# constraint. The bounds say how much is really known by then.

# %%
early = ddot.solve(problem, "splitting", solver="chambolle-pock", grid=101, max_iterations=250)
later = ddot.solve(problem, "splitting", solver="chambolle-pock", grid=101, max_iterations=1_000)
for run in (early, later):
    print(f"{run.iterations:5} iterations: {run.lower:.5f} <= optimum <= {run.upper:.5f}")
    assert run.lower <= on_grid.value <= run.upper
assert early.status == "inaccurate"

# %% [markdown]
# The paper's three figures. The densities and controllers are the continuous ones; pass `on_grid`
# to see the ripple that a grid puts on them.

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
ddot.plots.iterations(later, axes[0])
ddot.plots.densities(continuous, axes[1])
ddot.plots.controllers(continuous, axes[2])
plt.show()
