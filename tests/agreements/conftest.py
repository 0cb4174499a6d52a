def pytest_generate_tests(metafunc):
    """Run each agreement on one seed, or on ten with ``--hypothesis-profile=long``."""
    if "seed" in metafunc.fixturenames:
        is_long = metafunc.config.getoption("--hypothesis-profile", None) == "long"
        metafunc.parametrize("seed", range(10 if is_long else 1))
