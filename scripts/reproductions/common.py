"""What the reproductions share."""

import ensemble


def solve(study, **solver):
    """The one run of a study of one group, with these solver settings."""
    return ensemble.solve(study.replace(solver=solver) if solver else study).squeeze(["scenario", "member", "group"])


def error(found, exact):
    return float(abs(found - exact).max() / abs(exact).max())
