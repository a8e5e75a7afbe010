from generator import covering, generated


def pytest_generate_tests(metafunc):
    """Give a test the few recipes that cover all pairs of features, or else those of the seeds that `--seeds` names."""
    if "recipe" in metafunc.fixturenames:
        seeds = metafunc.config.getoption("seeds")
        recipes = [generated(seed, any_kind=seed % 10 == 9) for seed in seeds] if seeds else covering()
        metafunc.parametrize("recipe", recipes, ids=str, scope="module")
