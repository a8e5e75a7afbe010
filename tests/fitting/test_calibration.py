"""A quick part of benchmarks/calibration.py, and the shared fits that once went wrong."""

import numpy as np
import posteriors
import pytest
import traps
from support import SHARED, needs_shared

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.StudyWarning")
KINDS = [posteriors.product_ridge, posteriors.light_mode, posteriors.arrival, posteriors.funnel, posteriors.pooled]
KINDS.append(posteriors.surveys)


@pytest.mark.parametrize("kind", KINDS + traps.TRAPS, ids=lambda kind: kind.__name__)
def test_intervals_hold_what_they_claim(kind):
    fit, rows = posteriors.coverage(kind, seed=1, draws=50_000)
    level, mass, error = rows.T
    assert fit.attrs["converged"]
    assert (abs(mass - level) < 3.5 * error).all()
    assert abs(np.mean(mass - level)) < 0.01


@needs_shared
@pytest.mark.parametrize(
    "case, name, levels, truth, tolerance",
    [
        ("intervals-too-narrow", "rho", [0.05, 0.95], [0.168, 0.291], 0.03),
        ("mode-lost-but-converged", "r0", [0.95], [2.62], 0.02),
        ("hierarchy-ten-regions", "spread", [0.05, 0.5, 0.95], [0.056, 0.080, 0.125], 0.05),
    ],
)
def test_shared_cases(case, name, levels, truth, tolerance):
    fit = ensemble.fit(SHARED / "faults/fits" / case / "study.toml")
    assert fit.attrs["converged"]
    assert fit["posterior"][name].quantile(levels).values == pytest.approx(truth, rel=tolerance)
