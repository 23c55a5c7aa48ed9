# %% [markdown]
# # 8. The pendulum
#
# A cloud of pendulums hangs near rest and is to stand upright, with a torque too weak to lift
# them. There are two states and one control, and the angle wraps round.
#
# With fewer controls than states, a move does not end on a node. This file gives the control a grid
# too, so each move is rounded to the nearest node. Theorem 1 holds exactly on that graph.
#
# **Fact.** The graph is not the pendulum. Rounding is a force that costs nothing, and the optimiser
# uses it. So the grid value is too low, and only a simulation shows what a controller is worth.

# %%
import math

import matplotlib.pyplot as plt

import ddot

problem = ddot.load_example("pendulum")
comparison = ddot.compare(problem, ["bellman-equation", "kantorovich", "path-lp"])
assert comparison.verdict == "holds"


def tried(solution: ddot.Solution) -> ddot.Simulation:
    """Run the solution's controller on the true dynamics, and print promise beside outcome."""
    run = solution.simulate(600)
    print(
        f"moves miss their nodes by {solution.diagnostics['landing_error']:.2f} spacings: "
        f"the grid promises {solution.value:.3f}, the controller pays {run.cost:.3f} "
        f"and ends {run.wasserstein:.3f} from the target in W2"
    )
    return run


rounded = comparison["kantorovich"]
rounded_run = tried(rounded)
assert rounded_run.cost > 1.5 * rounded.value

# %% [markdown]
# A finer grid helps only slowly: the free force halves with the spacing.

# %%
finer = ddot.solve(problem, "kantorovich", grid=ddot.Grid(states=(96, 41), controls=33))
assert rounded.value < finer.value < tried(finer).cost

# %% [markdown]
# It is better to have nothing to round. Two steps have two controls, which is enough to land on
# any node nearby. Without a grid of controls, ddot makes each arc such a pair of steps. Every path
# is then a true trajectory, and the value comes down to the optimum, about 1.56, from above.

# %%
paired = ddot.solve(problem.replace(grid=ddot.Grid(states=(64, 55))), "bellman-lp")
print(f"with arcs of two steps the grid promises {paired.value:.3f}")
assert paired.diagnostics["landing_error"] == 0 and paired.value > 1.56

# %% [markdown]
# Another way is to match the spacings to the dynamics. Take the net acceleration
# $a = u - \sin\theta$ as the control. The dynamics are then linear, gravity moves into the cost,
# and the torque's limit becomes a forbidden region. With spacings that differ by factors of `dt`,
# every move ends on a node.

# %%
spacing = 2 * math.pi / 96 / problem.parameters["dt"] ** 2
linearised = problem.replace(
    controls={"a": (-7 * spacing, 7 * spacing)},
    dynamics={"theta": "theta + dt*(omega + dt*a)", "omega": "omega + dt*a"},
    cost="dt*(a + sin(theta))^2",
    forbidden=["abs(a + sin(theta)) > 0.8"],
    grid=ddot.Grid(states=(96, 41), controls=15),
)
exact = ddot.solve(linearised, "kantorovich")
exact_run = tried(exact)
assert exact.diagnostics["landing_error"] < 1e-9
assert abs(exact_run.cost / exact.value - 1) < 0.05
assert exact_run.wasserstein < rounded_run.wasserstein / 2

# %% [markdown]
# The pendulums swing to and fro to gain energy, and reach the top from both sides. On the right
# are runs of the true dynamics.

# %%
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
ddot.plots.value_functions(exact, axes[0], stages=4)
ddot.plots.densities(exact, axes[1])
ddot.plots.trajectories(exact, axes[2], simulation=exact_run, count=25)
plt.show()
