"""Holds the source to the table on the architecture page."""

import ast
from pathlib import Path

import bicens

SOURCE = Path(bicens.__file__).parent
# From the top down. A folder imports only from those on later lines.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"__init__"},
    {
        "_npmle",
        "_comparison",
        "_incidence",
        "_dabrowska",
        "_gmoph",
        "_gmm",
        "_icreg",
        "_copula",
        "datasets",
        "simulate",
    },
    {"_margins", "_tobit"},
    {"_durations"},
    {"_likelihood", "_limited"},
    {"_curves"},
    {"_results"},
    {"_inference"},
    {"_sample"},
    {"_formulas", "_times", "_files"},
    {"_frames"},
    {"_runtime"},
    {"_errors", "_arrays", "_core"},
]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
TREES = {path.relative_to(SOURCE): ast.parse(path.read_bytes()) for path in SOURCE.rglob("*.py")}


def folders_imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in ((start + alias.name).split(".") for alias in node.names):
                if package == "bicens":
                    yield rest[0] if rest and rest[0] in DEPTH else "__init__"


def test_imports_point_down():
    upward = {
        (str(path), folder)
        for path, tree in TREES.items()
        for own in [path.parts[0].removesuffix(".py")]
        for folder in folders_imported(tree)
        if folder != own and DEPTH[folder] <= DEPTH[own]
    }
    assert not upward
