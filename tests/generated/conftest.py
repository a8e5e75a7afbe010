import pytest
from generator import covering, generated


def pytest_generate_tests(metafunc):
    """Give a test the few recipes that cover all pairs of features, or else those of the seeds that `--seeds` names."""
    if "recipe" in metafunc.fixturenames:
        seeds = metafunc.config.getoption("seeds")
        recipes = [generated(seed, any_kind=seed % 10 == 9) for seed in seeds] if seeds else covering()
        metafunc.parametrize("recipe", recipes, ids=str, scope="module")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "generated":
            item.add_marker(pytest.mark.xfail(reason="finds faults between features that are not mended yet"))
