"""What to do: which scenario to choose, what to learn first, and when things go badly."""
