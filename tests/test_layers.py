"""The structure and the style that docs/contributing.md describes."""

import ast
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import sls_jax

ROOT = Path(sls_jax.__file__).parent
SOURCES = {path.relative_to(ROOT): ast.parse(path.read_bytes()) for path in ROOT.rglob("*.py")}
LAYERS = [
    "base", "criteria", "kernels", "constructions", "designs", "formulas", "spaces", "problems",
    "certificates", "autodiff", "solvers", "comparison", "theory", "plans", "fits", "files",
    "plots", "cli", "__main__.py", "__init__.py",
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
    assert sum(node.id == "Any" for _, node in nodes(ast.Name)) <= 25


def test_the_docs_list_the_folders_in_their_order():
    page = (Path(__file__).parent.parent / "docs" / "contributing.md").read_text("utf-8")
    cells = re.findall(r"^\| (`\w+/`[^|]*)\|", page, re.MULTILINE)
    assert re.findall(r"\w+", " ".join(cells)) == LAYERS[:-2]


def test_no_two_classes_have_one_name():
    counts = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_class_has_two_of_our_classes_as_parents():
    ours = {node.name for _, node in nodes(ast.ClassDef)}
    for path, node in nodes(ast.ClassDef):
        parents = {ast.unparse(parent).partition("[")[0] for parent in node.bases}
        assert len(parents & ours) <= 1, (path, node.name)


def test_code_seldom_asks_for_the_class_of_one_of_our_objects():
    ours = {node.name for _, node in nodes(ast.ClassDef)}
    asked = [
        (path, node.args[1])
        for path, node in nodes(ast.Call)
        if ast.unparse(node.func) in ("isinstance", "issubclass")
    ]
    asked += [(path, node.cls) for path, node in nodes(ast.MatchClass)]
    places = [path for path, node in asked if ours & set(re.findall(r"\w+", ast.unparse(node)))]
    assert len(places) <= 30
    that_solve = [path for path in places if path.parts[0] in ("solvers", "certificates")]
    assert {path.name for path in that_solve} == {"route.py"}


def test_no_solver_is_imported_from_a_string():
    for path, node in nodes(ast.Call):
        if "import_module" in ast.unparse(node.func):
            assert path.as_posix() in ("__init__.py", "base/extras.py")


def test_a_line_has_one_assignment():
    packed = [
        f"{path}:{node.lineno}"
        for path, node in nodes(ast.Assign)
        if len(node.targets) > 1 or {type(node.targets[0]), type(node.value)} == {ast.Tuple}
    ]
    assert len(packed) <= 60, packed


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sls_jax, sls_jax.theory, sls_jax.plots)
    for name in module.__all__
}


@pytest.mark.parametrize(
    "name", [x for x in PUBLIC if inspect.isroutine(inspect.unwrap(PUBLIC[x]))]
)
def test_a_public_function_documents_its_arguments_result_and_errors(name):
    text = inspect.getdoc(PUBLIC[name])
    signature = inspect.signature(PUBLIC[name])
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n?|\n)+)", text, re.MULTILINE))
    arguments = re.findall(r"^    \**(\w+):", sections.get("Args", ""), re.MULTILINE)
    assert arguments == list(signature.parameters)
    assert "Returns" in sections or signature.return_annotation is None
    assert "Raises" in sections or not arguments
    assert ">>>" in sections["Example"]
