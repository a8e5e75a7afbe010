"""What the import contracts in pyproject.toml cannot say."""

from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("ensemble", "kernels", cache_dir=None)
    modules = graph.modules - {"ensemble"}  # which names its public parts for type checkers, and imports none
    imports = {module: graph.find_modules_directly_imported_by(module) & modules for module in modules}
    assert set(TopologicalSorter(imports).static_order()) == modules
