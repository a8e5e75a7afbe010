"""Fit a study to its data. docs/fitting.md gives the method."""
