# %% [markdown]
# # 5. When Monge and feedback fail
#
# A plan ($K$) may split the mass at a point. A Monge map ($M$) sends each starting point to one
# end. A feedback law ($D_2$) gives each point one move, at every stage.
#
# **Fact.** Every feedback law defines a map, and every map a plan, so $D_2 \ge M \ge K$. Theorem 1
# makes them equal for a density. With atoms, each inequality can be strict.

# %%
import math

import matplotlib.pyplot as plt

import ddot


def three_values(name: str, theory: tuple[float, float, float]) -> ddot.Comparison:
    """Solve one of the problems that come with ddot, and check K, M and D2."""
    comparison = ddot.compare(ddot.load_example(name), ["kantorovich", "monge", "feedback"])
    for formulation, expected in zip(("kantorovich", "monge", "feedback"), theory, strict=True):
        result = comparison[formulation]
        print(f"{name}: {result.quantity:2} = {result.value:<8.4g} (theory: {expected:.4g})")
        assert math.isclose(result.value, expected, abs_tol=1e-9)
    return comparison


# %% [markdown]
# **No map exists.** One atom must become two, at the costs 1 and 3. The plan pays their mean.

# %%
split = three_values("split-atom", (2, math.inf, math.inf))

# %% [markdown]
# **A map exists, but costs more.** A has 2/3 and B has 1/3; C needs 1/3 and D needs 2/3. The arcs
# A to C and B to D are free, and the others cost 1. The plan pays for only 1/3. The only map that
# fits takes the two dear arcs.

# %%
gap = three_values("monge-gap", (1 / 3, 1, 1))

# %% [markdown]
# **A map is free, but no feedback law is.** The paths from A and B meet at H and part again. A law
# that sees only the present state cannot tell them apart there, so half the mass must go round by
# P, at the cost 2. Hence the first link of Theorem 1's chain, $M \ge D_2$, needs optimal paths that
# do not merge and part. `compare` names the place.

# %%
merging = three_values("merging-paths", (0, 0, 1))
link = next(check for check in merging.checks if check.claim == "M >= D2")
print(f"{link.claim} is {link.verdict}: {link.detail}")
assert link.verdict == "not-applicable"

# %%
figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
shown = gap["kantorovich"], gap["monge"], merging["monge"], merging["feedback"]
for ax, result in zip(axes, shown, strict=True):
    ddot.plots.flow(result, ax)
    ax.set_title(f"{result.problem.name}: {result.quantity} = {result.value:.3g}", size="medium")
plt.show()
