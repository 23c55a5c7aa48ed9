# %% [markdown]
# # 1. Duality by hand, on three nodes
#
# Three quarters of a load is at A and one quarter at B. After two steps, half must be at B and
# half at C. Waiting is free at A and C, and costs 1 at B.
#
# **Fact.** Suppose that numbers $v_k(x)$ satisfy the Bellman inequality
# $v_k(x) - v_{k+1}(y) \le \mathrm{cost}(x, y)$ on every arc. Add it up along any way of moving the
# load: all terms but the first and last cancel, so that way costs at least
# $\langle \mathrm{initial}, v_0 \rangle - \langle \mathrm{target}, v_2 \rangle$. If some way costs
# exactly that, both are optimal.

# %%
from fractions import Fraction
from itertools import pairwise

import matplotlib.pyplot as plt

import ddot

cost = {"AA": 0, "AB": 1, "AC": 5, "BB": 1, "BC": 2, "CC": 0}
initial = {"A": Fraction(3, 4), "B": Fraction(1, 4)}
target = {"B": Fraction(1, 2), "C": Fraction(1, 2)}

# %% [markdown]
# Any way of moving the load bounds the optimum from above. Here is a guess.

# %%
routes = {"AAB": Fraction(1, 2), "ABC": Fraction(1, 4), "BCC": Fraction(1, 4)}
for stage, marginal in ((0, initial), (2, target)):
    for node, mass in marginal.items():
        assert sum(m for route, m in routes.items() if route[stage] == node) == mass

upper = sum(mass * cost[x + y] for route, mass in routes.items() for x, y in pairwise(route))

# %% [markdown]
# Any final values bound it from below. Sweep them backwards with the Bellman equation,
# $v_k(x) = \min_y \mathrm{cost}(x, y) + v_{k+1}(y)$, and the inequality holds by construction. Read
# $v_2$ as a toll for ending at a node: the right tolls make every load choose its route freely.
# Try others, and watch the bound fall.

# %%
v = [{"A": 9, "B": 2, "C": 0}]
for _ in range(2):
    v.insert(0, {x: min(cost[x + y] + v[0][y] for y in "ABC" if x + y in cost) for x in "ABC"})

lower = sum(m * v[0][x] for x, m in initial.items()) - sum(m * v[2][y] for y, m in target.items())
print(f"by hand:    {lower} <= optimum <= {upper}")
assert lower == upper == Fraction(7, 4)

# %% [markdown]
# Every formulation in ddot ends with the same two computations on whatever its solver returned.

# %%
problem = ddot.GraphProblem(
    arcs=[(x, y, c) for (x, y), c in cost.items()], steps=2, initial=initial, target=target
)
for name in ("flow-lp", "bellman-lp"):
    solution = ddot.solve(problem, name)
    print(f"{name + ':':11} {solution.lower:.12f} <= optimum <= {solution.upper:.12f}")
    assert solution.status == "optimal"
    assert solution.lower <= upper <= solution.upper

# %% [markdown]
# The gap between the bounds is the sum of mass times slack. It is zero, so mass moves only on arcs
# whose inequality is tight. `print(ddot.explain(problem))` writes out both linear programs.

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
ddot.plots.flow(solution, axes[0])
ddot.plots.slack(solution, axes[1], stage=0)
ddot.plots.slack(solution, axes[2], stage=1)
plt.show()
