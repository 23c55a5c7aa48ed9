"""For each shipped problem, a script that solves it and draws its picture in the gallery."""

from itertools import takewhile
from typing import NamedTuple

from ddot.shipped import example_path


class Entry(NamedTuple):
    """`solve` has the arguments of `ddot.solve` after the problem, and `plots` two functions of
    `ddot.plots`, each perhaps with an option after a space.

    A problem without a transport has nothing to draw, so `mend` changes it until it has one.
    """

    solve: str
    plots: tuple[str, str]
    mend: str = ""


def _paths(state: str) -> tuple[str, str]:
    """The paths in the plane of the first two states, and this state against time."""
    return "trajectories", f'trajectories states="{state}"'


_LINE = "densities", "trajectories"
_VALUES, _PRICES = ("densities", "value_functions"), ("densities", "prices")
_LOCAL, _SAMPLED = '"trajectory"', '"trajectory", samples=32'

GROUPS: dict[str, dict[str, Entry]] = {
    "Small graphs": {
        "monge-gap": Entry('"flow-lp"', ("flow", "coupling")),
        "split-atom": Entry('"flow-lp"', ("flow", "coupling")),
        "merging-paths": Entry('"flow-lp"', ("flow", "value_functions")),
        "warehouses": Entry('"bellman-lp"', ("flow", "prices")),
        "rush-hour": Entry('"bellman-lp"', ("flow", "prices")),
    },
    "One state": {
        "sine-drift": Entry('"quantile"', ("densities", "controllers")),
        "scalar-gaussian": Entry('"gaussian-sdp"', _VALUES),
        "cubic-drift": Entry('"quantile"', _LINE),
        "folding": Entry('"bellman-lp", grid=241', ("trajectories", "coupling")),
        "speed-limit": Entry('"quantile"', ("trajectories", "controllers")),
        "too-slow": Entry('"quantile"', _LINE, mend="steps=7"),
    },
    "Other ends, limits, noise and entropy": {
        "two-wells": Entry('"bellman-lp", grid=1201', ("trajectories", "value_functions")),
        "partial": Entry('"bellman-lp", grid=241', _PRICES),
        "unbalanced": Entry('"bellman-lp", grid=121', ("densities", "coupling")),
        "crowd": Entry('"bellman-lp", grid=241', _PRICES),
        "ford": Entry('"bellman-lp", grid=241', ("trajectories", "prices")),
        "pallets": Entry('"bellman-lp"', ("trajectories", "value_functions")),
        "gusts": Entry('"gaussian-sdp"', _LINE),
        "bridge": Entry('"sinkhorn", grid=241', _LINE),
    },
    "Two states": {
        "covariance-steering": Entry('"gaussian-sdp"', ("ellipses", "controllers")),
        "cart-free": Entry('"gaussian-closed-form"', ("ellipses", "trajectories")),
        "cart": Entry('"bellman-lp"', _LINE),
        "swirl": Entry('"bellman-lp", grid=61', _LINE),
        "obstacle": Entry('"bellman-lp", grid=(61, 37)', _LINE),
        "pendulum": Entry('"bellman-lp"', _LINE),
        "stiff-spring": Entry(_LOCAL, ("trajectories", "controllers")),
        "zermelo": Entry(_SAMPLED, _paths("x")),
        "stirred-tank": Entry(_SAMPLED, _paths("T")),
        "rayleigh": Entry(_SAMPLED, _paths("x")),
        "least-fuel": Entry(_SAMPLED, _paths("v")),
        "fishing": Entry(_LOCAL, _paths("prey")),
    },
    "Three states and more": {
        "rigid-body": Entry(_SAMPLED, _paths("w3")),
        "brockett": Entry(_SAMPLED, _paths("z")),
        "dubins": Entry(_LOCAL, _paths("theta")),
        "two-link-arm": Entry('"trajectory", samples=16', _paths("w2")),
        "cart-pole": Entry(_LOCAL, _paths("omega")),
        "unicycle": Entry(_LOCAL, _paths("v")),
        "quadrotor": Entry(_LOCAL, _paths("theta")),
        "rendezvous": Entry('"linear-quadratic"', _paths("z")),
    },
}
ENTRIES = {name: entry for group in GROUPS.values() for name, entry in group.items()}


def summary(name: str) -> str:
    """The first paragraph of the comment with which the problem's file opens."""
    lines = example_path(name).read_text("utf-8").splitlines()
    return " ".join(line[2:] for line in takewhile(lambda line: line.startswith("# "), lines))


def script(name: str) -> str:
    """In percent format, so that it is a notebook too. It leaves its picture in `figure`."""
    arguments, (left, right), mend = ENTRIES[name]
    mending = (
        f"print(ddot.solve(problem))\nproblem = problem.replace({mend})  # this has a transport\n"
    )
    return f"""\
# %% [markdown]
# # {name}
#
# {summary(name)}

# %%
import matplotlib.pyplot as plt

import ddot

problem = ddot.load_example("{name}")
{mending if mend else ""}solution = ddot.solve(problem, {arguments})
print(solution)

# %%
figure = plt.figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subfigures(1, 2, wspace=0.04)
{_call(left, "left")}
{_call(right, "right")}
plt.show()
"""


def _call(plot: str, side: str) -> str:
    function, *options = plot.split()
    return f"ddot.plots.{function}({', '.join(['solution', f'{side}.add_subplot()', *options])})"
