"""Write each example result to tests/released/format-N, if the folder of its format lacks it.

    python tests/released/write_fixtures.py

A file that has been in a release stays for ever: it stands for the files that users have.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import scipy.stats

import ddot
from ddot_model.marginals.histogram import Histogram


def line(initial, target, bounds=(0, 5), **changes):
    """Two steps of x + u at the cost u^2: mass moves straight, half way in each."""
    system = {"controls": {"u": ("-inf", "inf")}, "dynamics": {"x": "x + u"}, "cost": "u^2"}
    return ddot.Problem(
        states={"x": bounds}, steps=2, initial=initial, target=target, **system | changes
    )


def points(**changes):
    return line(ddot.Points([0, 1]), ddot.Points([2, 5]), **changes)


def gaussians():
    return line(ddot.Gaussian(0, std=1), ddot.Gaussian(4, std=3), ("-inf", "inf"))


def two_controls():
    controls = {"u": (0, 2), "w": (0, 2)}
    return points(
        controls=controls, dynamics={"x": "x + u + w"}, cost="u^2 + w^2", grid=ddot.Grid(11, 11)
    )


def cart():
    """At rest to at rest, 10 further on in 4 steps: u = (3, 1, -1, -3) is the cheapest."""
    return ddot.Problem(
        states={"x": ("-inf", "inf"), "v": ("-inf", "inf")},
        controls={"u": ("-inf", "inf")},
        dynamics={"x": "x + v", "v": "v + u"},
        cost="u^2",
        steps=4,
        initial=ddot.Points([[0, 0]]),
        target=ddot.Points([[10, 0]]),
    )


def graph():
    arcs = [("A", "B", 1), ("A", "C", 3)]
    return ddot.GraphProblem(arcs=arcs, steps=1, initial={"A": 2}, target={"B": 1, "C": 1})


def roads(**changes):
    """Of two units, one takes the arc of cost 1 and the other that of cost 3."""
    ends = {"initial": {"A": 2}, "target": {"B": 2}}
    arcs = [("A", "B", 1, 1), ("A", "B", 3)]
    return ddot.GraphProblem(**{"arcs": arcs, "steps": 1, **ends, **changes})


def gusts(**changes):
    """From 0 towards d = 3, with a push of +-1 in each step. Free controls cost 3 + 1/2 + 1."""
    additions = {
        "controls": {"u": {0, 1}},
        "dynamics": {"x": "x + u + w"},
        "noise": {"w": ddot.Points([-1, 1])},
        "terminal_cost": "(x - d[k])^2",
        "parameters": {"d": [0, 0, 3]},
    }
    return line(ddot.Points([0]), None, ("-inf", "inf"), **additions | changes)


def every_marginal():
    parts = [ddot.Density("c*x"), Histogram([[0, 1, 3]], [1, 3]), ddot.Points([4])]
    return line(
        ddot.Mixture([1, 2, 1], parts),
        scipy.stats.beta(2, 3, scale=5),
        parameters={"c": 2},
        forbidden=["u > 4"],
        grid=6,
    )


RESULTS = {
    "grid": lambda: ddot.solve(points(grid=101), "kantorovich"),
    "control-grid": lambda: ddot.solve(two_controls(), "flow-lp"),
    "fitted": lambda: ddot.solve(cart(), "kantorovich"),
    "graph": lambda: ddot.solve(graph(), "flow-lp"),
    "marginals": lambda: ddot.solve(every_marginal(), "kantorovich"),
    "gaussian": lambda: ddot.solve(gaussians(), "gaussian-closed-form"),
    "polynomial": lambda: ddot.solve(gaussians(), "sos", degree=2),
    "quantile": lambda: ddot.solve(line(ddot.Uniform(0, 1), ddot.Uniform(2, 5)), "quantile"),
    "trajectories": lambda: ddot.solve(points(), "trajectory"),
    "answer": lambda: ddot.solve(points()),
    "comparison": lambda: ddot.compare(points(grid=11), ["bellman-lp", "kantorovich"]),
}

LATER = {
    "comparison": lambda: ddot.compare(
        points(grid=11).replace(target=ddot.Matched(ddot.Points([2, 5]), "at-most")),
        ["bellman-lp", "kantorovich"],
    ),
    "limits": lambda: ddot.solve(roads(), "bellman-lp"),
    "noise": lambda: ddot.solve(gusts(grid=ddot.Grid(21, bounds=[(-5, 5)])), "bellman-lp"),
    "reachable": lambda: ddot.solve(gusts()),
    "soft": lambda: ddot.solve(roads(arcs=[("A", "B", 1), ("A", "B", 3)], entropy=2), "sinkhorn"),
    "regulator": lambda: ddot.solve(gusts(controls={"u": ("-inf", "inf")}), "gaussian-sdp"),
    "ode": lambda: ddot.solve(
        points(grid=11).replace(dynamics=None, ode={"x": "u"}, time_step=0.5), "flow-lp"
    ),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, result in [*RESULTS.items(), *LATER.items()]:
            result().save(draft := Path(scratch, f"{name}.npz"))
            with np.load(draft) as file:
                version = json.loads(file["ddot"].tobytes())["format"]
            path = Path(__file__).parent / f"format-{version}" / draft.name
            if not path.exists():
                path.parent.mkdir(exist_ok=True)
                shutil.copy(draft, path)
                print(f"wrote {path.parent.name}/{path.name}")
