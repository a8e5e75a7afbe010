"""How far the results are from the exact solution: the pilot before a run, and the audit after it."""
