"""Run the benchmarks, all or those named, and print their tables in Markdown.

Every time is compared with another one taken in the same run.
"""

import argparse
import importlib

SECTIONS = [
    "headline",
    "variations",
    "scaling",
    "small",
    "peers",
    "features",
    "algebra",
    "systems",
    "nonlocal_terms",
    "local_operators",
    "spectral_script",
    "evolution",
    "branches",
    "cluster",
    "reading",
    "after_solve",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="tiny grids, to try the set-up")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}\n")
        importlib.import_module(name).run(arguments.quick)
