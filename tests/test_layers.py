import ast
from pathlib import Path

import sls_jax

LAYERS = [
    "base", "criteria", "designs", "theorems", "spaces", "certificates", "solutions", "objective",
    "gradients", "solvers", "assessment", "theory", "experiment", "files", "plots", "cli",
    "__main__", "__init__",
]  # fmt: skip


def test_imports_point_one_way():
    root = Path(sls_jax.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [each.name for each in node.names]:
                    assert LAYERS.index(name.split(".")[0]) < LAYERS.index(parts[0]), (path, name)
