"""Every public module, class, function and method has a docstring, or overrides one that has."""

import ast
from pathlib import Path

import wgc_mpi

PACKAGE = Path(wgc_mpi.__file__).parent
# Methods of classes from outside the package, by the name of the base class.
FOREIGN_METHODS = {"ArgumentParser": {"error"}}


def base_names(definition):
    return [ast.unparse(base).split("[")[0].split(".")[-1] for base in definition.bases]


def inherited_names(definition, classes):
    """Return the names of the methods that a class inherits from any of `classes`."""
    names, others = set(), [other for other in classes if other is not definition]
    for name in base_names(definition):
        names |= FOREIGN_METHODS.get(name, set())
        for base in (other for other in others if other.name == name):
            names |= {node.name for node in base.body if isinstance(node, ast.FunctionDef)}
            names |= inherited_names(base, others)
    return names


def undocumented(parent, classes):
    """Yield the public definitions in a module or a class that lack a docstring."""
    is_class = isinstance(parent, ast.ClassDef)
    excused = inherited_names(parent, classes) if is_class else set()
    for node in parent.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            if not (ast.get_docstring(node) or node.name in excused):
                yield node.name
            excused.add(node.name)  # a property's setter has the name of its getter
            if isinstance(node, ast.ClassDef):
                yield from (f"{node.name}.{name}" for name in undocumented(node, classes))


def classes_in(modules):
    return [node for module in modules for node in module.body if isinstance(node, ast.ClassDef)]


def test_public_definitions_have_docstrings():
    paths = [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyi")]
    modules = {path: ast.parse(path.read_bytes()) for path in paths}
    classes, missing = classes_in(modules.values()), []
    for path, module in sorted(modules.items()):
        names = [] if ast.get_docstring(module) else ["the module"]
        names += undocumented(module, classes)
        missing += [f"{path.relative_to(PACKAGE)}: {name}" for name in names]
    assert not missing, "\n".join(missing)


def test_only_private_and_overriding_definitions_are_excused():
    module = ast.parse(
        "class Base:\n"
        "    def step(self): 'Take a step.'\n"
        "class Child(Base):\n"
        "    'A child.'\n"
        "    def step(self): ...\n"
        "    def jump(self): ...\n"
        "def run(): ...\n"
        "def _hide(): ...\n"
    )
    assert list(undocumented(module, classes_in([module]))) == ["Base", "Child.jump", "run"]
