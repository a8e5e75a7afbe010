"""Isolation, screening and tracing: who has been found, and how much less they transmit. See docs/finding.md.

These are products of many factors, so they are held as values at the two Gauss points of a step, and not as lines.
A last axis of length 4 is a *square*: the early and late points of a cohort, each at the early and late points of the
current step. Each value is that of the projection on lines, which keeps the scheme's order.
"""
