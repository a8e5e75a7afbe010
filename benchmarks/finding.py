"""What isolation, screening and tracing cost, on one core: python benchmarks/finding.py"""

import inputs
from harness import seconds_per_member, show

plain = inputs.sobol() | {"solver": {}, "design": {"members": 1024}}  # so that each study takes the step that it needs
endless = inputs.with_finding(plain)
endless["interventions"]["tests"]["screen"]["sensitivity"] = 0.5
noisy = inputs.seir() | {"noise": {"replicates": 256}, "output": {"series": [], "cube": False}}
OVERWHELMED = {"capacity": 2e4}  # which, with the sudden lockdown, halves the step
STUDIES = {
    "isolation and screening": (plain, inputs.with_finding(plain)),
    "and tracing, with a window of 7 days": (plain, inputs.with_finding(plain, {"window": 7})),
    "and tracing, with no window": (plain, inputs.with_finding(plain, {})),
    "and tracing past its capacity, with that window": (plain, inputs.with_finding(plain, OVERWHELMED | {"window": 7})),
    "and tracing past its capacity, with no window": (plain, inputs.with_finding(plain, OVERWHELMED)),
    "isolation, and tests that stay positive for ever": (plain, endless),
    "SEIR with noise, with its stages drawn": (
        noisy | {"noise": {"replicates": 256, "stages": False}},
        noisy | {"noise": {"replicates": 256, "stages": True}},
    ),
}
for label, pair in STUDIES.items():
    without, found = (seconds_per_member(study, 128, repeats=2) for study in pair)
    show(label, f"{1e3 * found:.2f} ms", f"{found / without:.1f} times {1e3 * without:.3f} ms")
