"""Measure ddot against its speed targets, and print the table in Markdown."""

import argparse
import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version

#: Each group's module, and the function in it that takes `quick` and yields rows.
GROUPS = {
    "peers": ("multiscale", "peer_rows"),
    "libraries": ("libraries", "rows"),
    "size": ("multiscale", "size_rows"),
    "large": ("large", "rows"),
    "splitting": ("splitting", "rows"),
    "sinkhorn": ("sinkhorn", "rows"),
    "gaussian": ("gaussian", "rows"),
    "trajectory": ("trajectory", "rows"),
    "noise": ("noise", "rows"),
    "startup": ("startup", "rows"),
}


def main() -> int:
    """Returns 1 if a target is missed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="smaller problems, and one run each")
    parser.add_argument("--beside", metavar="REV", help="time `large` on this git revision too")
    options = parser.parse_args()
    for group in set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {group!r}; choose from {', '.join(GROUPS)}")

    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "POT", "highspy", "scs"))
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    print(f"{machine}, {libraries}{'; quick mode' * options.quick}\n")
    print("| Work | Target | Measured | Met |\n| --- | --- | --- | --- |", flush=True)
    missed = False
    for module, function in map(GROUPS.__getitem__, options.groups or GROUPS):
        more = {"beside": options.beside} if module == "large" else {}
        for row in getattr(import_module(f"benchmarks.{module}"), function)(options.quick, **more):
            verdict = "yes" if row.met else "no"
            print(f"| {row.work} | {row.target} | {row.measured} | {verdict} |", flush=True)
            missed |= not row.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
