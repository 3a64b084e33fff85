import ast
from pathlib import Path

import motusjax


def foreign_members(source):
    """The underscore members that a module uses, although it defines neither them nor a class that has them."""
    nodes = list(ast.walk(ast.parse(source)))
    used = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("self", "cls")
    }
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {
        getattr(node, "attr", None) or node.id
        for node in nodes
        if isinstance(getattr(node, "ctx", 0), ast.Store) and isinstance(node, ast.Name | ast.Attribute)
    }
    # These belong to named tuples and to pydicom.
    public = {"_replace", "_fields", "_asdict", "_character_set"}
    return {name for name in used - own - public if name.startswith("_") and not name.endswith("__")}


def test_no_module_uses_the_private_members_of_another():
    assert foreign_members("problem._plan") == {"_plan"}
    found = {path: foreign_members(path.read_text("utf-8")) for path in Path(motusjax.__file__).parent.rglob("*.py")}
    assert not {path: names for path, names in found.items() if names}
