"""The solver on one core, in memory, from the draws to the series."""

import inputs
from harness import seconds_per_member, show

simple = inputs.sobol() | {"design": {"members": 2048}}
year = seconds_per_member(simple, 2048)
show("16 groups and 365 days, metrics only", f"{1e6 * year:.0f} microseconds a member")
show("ten times the days", f"{seconds_per_member(simple | {'time': {'days': 3650}}, 512) / year:.1f} times that")
show("SECIR, metrics only", f"{1e3 * seconds_per_member(inputs.secir(), 512):.2f} ms")
show(
    "SECIR, all series by age", f"{1e3 * seconds_per_member(inputs.secir() | {'output': {'cube': False}}, 512):.2f} ms"
)
show(
    "one group, 70 days, a given R(t), in batches of 256",
    f"{1e6 * seconds_per_member(inputs.renewal(), 256, 200):.1f} microseconds",
)
