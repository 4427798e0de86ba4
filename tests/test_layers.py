"""Imports point down, form no cycle, and leave other modules' private members alone."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path
from typing import get_args

import pytest

from dpdncv_cli.options import FamilyName

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(file.read_text())
    for file in (ROOT / "dpdncv_cli").rglob("*.py")
}
# From the top down. Layers on one line do not import each other.
LAYERS = [
    {"__main__", "sklearn"},
    {"cli", "api"},
    {"report"},
    {"analysis"},
    {"model"},
    {"tasks"},
    {"design"},
    {"responses"},
    {"core", "data"},
    {"scratch"},
    {"options", "files", "progress", "phrases", "chunks", "draws"},
    {"errors", "version"},
]
LIBRARIES = {
    "core": {"pandas", "pyarrow", "typer", "rich"},
    **{layer: {"typer", "rich"} for layer in ("data", "responses", "design", "tasks", "model", "analysis")},
    "report": {"typer"},
    "cli": {"numpy", "scipy"},
}


def imports(module):
    """Wherever they stand: at the top, inside a function, or for the type checker alone."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (
                whole if (whole := f"{node.module}.{name.name}") in MODULES else node.module for name in node.names
            )


def layer(module):
    return [*module.split("."), ""][1]


@pytest.mark.parametrize("name", sorted({layer(module) for module in MODULES} - {""}))
def test_imports_point_down(name):
    (place,) = (i for i, names in enumerate(LAYERS) if name in names)
    found = {other for module in MODULES if layer(module) == name for other in imports(module)}
    assert {layer(other) for other in found & MODULES.keys()} <= {name}.union(*LAYERS[place + 1 :])
    assert not {other.partition(".")[0] for other in found} & LIBRARIES.get(name, set())


def test_our_method_knows_nothing_of_its_rivals():
    for part, other in (
        ("core.estimator", "core.rivals"),
        ("core.search", "core.rivals"),
    ):
        found = {name for module in MODULES if module.startswith(f"dpdncv_cli.{part}") for name in imports(module)}
        assert found
        assert not [name for name in found if name.startswith(f"dpdncv_cli.{other}")]


def test_the_core_knows_no_distribution_outside_of_its_families():
    """But for the high-breakdown search and the rivals, whose own working distribution is the normal one."""
    general = {
        f"dpdncv_cli.core.families.{name}"
        for name in ("family", "distribution", "outliers", "loss", "densities", "heteroscedasticity")
    }
    exempt = tuple(
        f"dpdncv_cli.core.{name}" for name in ("families", "rivals", "search.high_breakdown", "search.fit_batch")
    )
    found = {
        name
        for module in MODULES
        if layer(module) == "core" and not module.startswith(exempt)
        for name in imports(module)
    }
    assert {name for name in found if name.startswith("dpdncv_cli.core.families")} <= general


def test_there_is_no_cycle():
    graph = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_private_names_stay_in_their_module():
    strays = []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - {"_replace", "_asdict", "_exit"}
        used |= {name.name for node in nodes if isinstance(node, ast.ImportFrom) for name in node.names}
        strays += [(module, name) for name in used - own if name.startswith("_") and not name.endswith("__")]
    assert strays == []


def test_only_the_responses_know_a_kind_by_its_name():
    """The options check names before any data is read, and the scikit-learn classifier asks for its own."""
    exempt = {"responses", "options", "sklearn"}
    own = {module for module in MODULES if module.startswith("dpdncv_cli.responses.kinds")}
    assert own
    names, proxies, strays = set(get_args(FamilyName)), {"classes", "dispersion", "link", "trials"}, []
    for module in (module for module in MODULES if layer(module) not in exempt):
        strays += [(module, name) for name in own.intersection(imports(module))]
        for node in ast.walk(MODULES[module]):
            if isinstance(node, ast.Constant) and node.value in names and not module.endswith(".migrations"):
                strays.append((module, node.value))
            if isinstance(node, ast.If | ast.IfExp) and layer(module) != "core" and ".model.file." not in module:
                asked = {part.attr for part in ast.walk(node.test) if isinstance(part, ast.Attribute)}
                strays += [(module, name) for name in asked & proxies]
    assert strays == []


# Several labels have an equation for each, so their coefficients are a matrix, and `core/joint/` fits them.
QUESTIONS_OF_SEVERAL_LABELS = {"has_equation_per_label", "is_multinomial", "label_equations"}
ASK_FOR_SEVERAL_LABELS = {
    "core": {"final_refit", "fit", "methods", "objective", "tuning.approximate_folds"},
    "model": {"checks.diagnosis", "data", "differences", "export", "exposure", "fitted", "making.cells", "tables"},
    "analysis": {"effect", "fit"},
    "report": {
        *("page.columns", "page.fit", "page.methods", "plots.choices", "plots.levels"),
        *("summaries.effect", "summaries.fit", "topics.coefficients", "topics.contrasts"),
    },
}


def test_no_more_modules_ask_whether_there_are_several_labels():
    """Each that asks has two ways to do its job, which can drift apart. The list may shrink, and should not grow."""
    asking = {
        module
        for module, tree in MODULES.items()
        if layer(module) not in {"responses", "sklearn"} and ".core.families." not in module
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in QUESTIONS_OF_SEVERAL_LABELS
    }
    known = {f"dpdncv_cli.{name}.{module}" for name, modules in ASK_FOR_SEVERAL_LABELS.items() for module in modules}
    assert asking == known
