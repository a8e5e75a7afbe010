"""Curves and delays, from how they are written to weights on a grid."""
