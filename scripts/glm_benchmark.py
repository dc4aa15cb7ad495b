"""The regularisation path and two sparse problems: short for scripts/benchmark.py with their names.

python scripts/glm_benchmark.py path | insteval | sparse
"""

import argparse

import benchmark

if __name__ == "__main__":
    names = {"path": "shirt-path", "insteval": "insteval", "sparse": "sparse"}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", choices=names)
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median time of")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    benchmark.main([names[arguments.benchmark], "--seeds", str(arguments.repeats)])
