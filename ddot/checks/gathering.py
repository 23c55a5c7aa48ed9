"""All checks that the results of a comparison allow, but for those that solve again."""

from collections.abc import Iterator

from ddot.checks.chain import broken_links, chain
from ddot.checks.continuum import continuum
from ddot.checks.findings import Check
from ddot.checks.items import items
from ddot.checks.relations import across_solvers, best_of_each
from ddot.checks.replay import replay, with_likeliest_moves
from ddot.checks.roles import splits_mass
from formulations.core.instance import Instance
from formulations.results.solution import Solution


def all_checks(
    instance: Instance,
    results: list[Solution],
    skipped: list[str],
) -> Iterator[Check]:
    best = best_of_each(results)
    if any(each.scope == "grid" and each.status != "failed" for each in results):
        proofs = (each.witness for each in results if each.scope == "grid" and splits_mass(each))
        if (witness := next(filter(None, proofs), instance.graph.witness)) is None:
            yield from chain(best, skipped, instance.graph)
            yield from broken_links(instance.problem)
            yield from items(best, instance.graph)
            on_grid = [with_likeliest_moves(each) for each in best.values() if each.scope == "grid"]
            flows = [each for each in on_grid if each.flows]
            if flows:
                yield replay(min(flows, key=lambda each: (not splits_mass(each), each.upper)))
        else:
            detail = f"there is no transport: {witness}"
            yield Check("Theorem 1 on the grid", "not-applicable", detail)
    yield from continuum(results, best)
    yield from across_solvers(results)
    for each in results:
        if each.status == "failed":
            cause = each.warnings[-1] if each.warnings else f"{each.solver} returned nothing"
            yield Check(f"{each.formulation} was solved", "inconclusive", cause)
