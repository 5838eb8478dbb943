"""The structure that docs/contributing.md draws."""

import ast
import re
from pathlib import Path

import sls_jax

ROOT = Path(sls_jax.__file__).parent
SOURCES = {path.relative_to(ROOT): ast.parse(path.read_bytes()) for path in ROOT.rglob("*.py")}
LAYERS = [
    "base", "criteria", "kernels", "constructions", "designs", "formulas", "spaces", "problems", "certificates",
    "autodiff", "solvers", "comparison", "theory", "plans", "fits", "files", "plots", "cli",
    "__main__.py", "__init__.py",
]  # fmt: skip


def nodes(kind):
    return [
        (path, x) for path, tree in SOURCES.items() for x in ast.walk(tree) if isinstance(x, kind)
    ]


def test_imports_point_one_way():
    assert {path.parts[0] for path in SOURCES} == set(LAYERS)
    for path, node in nodes(ast.ImportFrom):
        assert not (node.module or "").startswith("sls_jax"), path
        # A design knows the space that it was made on, and imports that for its type alone.
        if (path.as_posix(), node.module) == ("designs/design.py", "spaces.interface"):
            (guard,) = (x for x in SOURCES[path].body if isinstance(x, ast.If))
            assert ast.unparse(guard.test) == "TYPE_CHECKING"
            assert node in guard.body
        elif node.level == len(path.parts):
            for name in [node.module] if node.module else [each.name for each in node.names]:
                assert LAYERS.index(name.split(".")[0]) < LAYERS.index(path.parts[0]), (path, name)


def test_no_module_reads_anothers_private_parts():
    for path, node in nodes(ast.Attribute):
        private = re.fullmatch(r"_(?!_|replace|asdict|fields|make|exit|repr_html_)\w+", node.attr)
        assert not private or ast.unparse(node.value) in ("self", "cls", "super()"), (
            path,
            node.attr,
        )
    for path, node in nodes(ast.ImportFrom):
        assert not any(each.name.startswith("_") for each in node.names), path


def test_nothing_that_solves_asks_what_kind_a_criterion_is():
    kinds = {"DeterminantCriterion", "VarianceCriterion", "PredictionCriterion", "LinearCriterion"}
    for path, node in nodes(ast.Name):
        if path.parts[0] in ("solvers", "certificates", "plans", "fits", "kernels", "spaces"):
            assert node.id not in kinds, path


def test_types_say_something():
    assert (
        sum(len(re.findall(r"\bAny\b", (ROOT / path).read_text("utf-8"))) for path in SOURCES) <= 40
    )
