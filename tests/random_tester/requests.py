"""Random ways to ask: a solver, options that loosen it, and a limit that stops it early."""

_LINEAR = ["highs"] * 6 + ["pyomo:highs", "pyomo:glpk", "pyomo:cbc"]
_LINEAR += ["cvxpy:highs", "cvxpy:clarabel", "cvxpy:scs"]
_INTEGER = ["highs"] * 5 + ["pyomo:highs", "pyomo:glpk", "pyomo:cbc"]
_CONIC = ["cvxpy:clarabel", "cvxpy:clarabel", "cvxpy:scs"]
_ON_PAIRS = _LINEAR + ["network-simplex"] * 6
#: A solver that is not installed stays in its list, so that a seed means the same everywhere.
_SOLVERS = {
    "monge": _INTEGER,
    "feedback": _INTEGER,
    "flow-lp": _LINEAR + ["multiscale"] * 4,
    "bellman-lp": _LINEAR + ["multiscale"] * 4,
    "splitting": ["restarted", "chambolle-pock"],
    "bellman-equation": _ON_PAIRS,
    "kantorovich": _ON_PAIRS,
    "kantorovich-dual": _ON_PAIRS,
    "path-lp": _LINEAR,
    "sinkhorn": [None],
    "gaussian-sdp": _CONIC,
    "covariance-sdp": _CONIC,
    "sos": _CONIC,
    "trajectory": [None, None, "ipopt", "ipopt", "cvxpy:scs"],
}
ON_GRID = list(_SOLVERS)[:9]
#: What bounds the work of a run that is not meant to stop early.
_USUAL = {
    "feedback": {"time_limit": 1},
    "splitting": {"max_iterations": 1000},
    "sinkhorn": {"max_iterations": 1000},
    "trajectory": {"workers": 1, "samples": 8, "time_limit": 3},
    "quantile": {"time_limit": 3},
    "grid-bounds": {"time_limit": 2},
    "sos": {"time_limit": 1.5},
    "default": {"time_limit": 1.5},
    "compare": {"time_limit": 1.5, "max_iterations": 1000},
}


def _loose_options(rng, solver: str | None, integer: bool) -> dict:
    gap, miss = rng.choice([1e-4, 0.05, 0.5, 0.9]), rng.choice([1e-5, 1e-3, 0.1])
    if integer:
        choices = {
            "highs": [
                {"mip_rel_gap": gap},
                {"mip_abs_gap": 100 * gap},
                {"mip_max_improving_sols": 1},
            ],
            "glpk": [{"mipgap": gap}],
            "cbc": [{"ratio": gap}, {"allow": 100 * gap}, {"integerTolerance": miss}],
        }
        choices["highs"].append({"mip_feasibility_tolerance": miss})
    else:
        interior = {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": miss}
        simplex = {"primal_feasibility_tolerance": miss, "dual_feasibility_tolerance": miss}
        choices = {
            "highs": [simplex] if solver == "cvxpy:highs" else [simplex, interior],
            "cbc": [{"primalTolerance": miss, "dualTolerance": miss}],
            "clarabel": [{"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": miss}],
            "scs": [{"eps_abs": miss, "eps_rel": miss}],
            "ipopt": [{"tol": miss, "constr_viol_tol": miss, "bound_relax_factor": miss}],
        }
    return rng.choice(choices.get(str(solver).rpartition(":")[2], [{}]))


def random_request(rng, name: str) -> tuple[dict, set[str]]:
    """The keyword arguments of a run of the formulation, "default" or "compare", and its traits."""
    request, traits = dict(_USUAL.get(name, {})), set()
    solver = rng.choice(_SOLVERS.get(name, [None]))
    if solver is not None:
        request["solver"] = solver
    if name == "sos":
        request["degree"] = rng.choice([2, 2, 4])
    if rng.random() < 0.35:
        options = _loose_options(rng, solver, name in ("monge", "feedback"))
        request |= {"solver_options": options} if options else {"tol": rng.choice([1e-3, 0.1])}
        traits.add("loose")
    if rng.random() < 0.3:
        if rng.random() < 0.6 and solver != "pyomo:glpk":
            request["max_iterations"] = rng.choice([1, 2, 3, 5, 10, 30])
        else:
            request["time_limit"] = rng.choice([1e-4, 2e-3, 0.01, 0.05])
        traits.add("stopped")
    return request, traits
