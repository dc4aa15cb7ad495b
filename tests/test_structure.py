"""Each part of the package imports only from the parts listed before it."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torch_reuse"

# Folders and top-level modules, lowest first. Those on one line do not import each other.
LAYERS = [
    {"_checks", "_docstrings", "_switches"},
    {"framework"},
    {"_kernels"},
    {"_data"},
    {"_losses", "_penalties"},
    {"_model", "losses"},
    {"_objective"},
    {"_solver"},
    {"_fit"},
    {"_training_loop", "_monitor", "_matrix"},
    {"_compat"},
    {"_optimizer", "_path", "mdp", "games", "eigen"},
    {"estimators", "geometry"},
    {"__init__"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def part_of(path):
    return Path(path.relative_to(PACKAGE).parts[0]).stem


def imported_parts(path):
    """Imports within functions and under ``TYPE_CHECKING`` count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path}:{node.lineno} is a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.__init__".split(".")
                if package == PACKAGE.name:
                    yield node.lineno, part if part in HEIGHT else "__init__"


def test_every_part_has_its_place():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == set(HEIGHT)


def test_imports_go_one_way():
    against_the_order = [
        f"{path.relative_to(PACKAGE)}:{line} imports {part}"
        for path in PACKAGE.rglob("*.py")
        for line, part in imported_parts(path)
        if part != part_of(path) and HEIGHT[part] >= HEIGHT[part_of(path)]
    ]
    assert not against_the_order


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def test_no_modules_import_each_other():
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from {node.module, *(f"{node.module}.{one.name}" for one in node.names)}

    graph = {name: paths.keys() & imported(path) for name, path in paths.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises an error that names a cycle


def test_no_folder_has_more_than_twenty_modules():
    counts = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert {folder: count for folder, count in counts.items() if count > 20} == {}


def test_few_places_ask_whether_the_objective_is_linear():
    text = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert len(re.findall(r"isinstance\(.*(?:Linear|Affine)Objective", text)) <= 5
