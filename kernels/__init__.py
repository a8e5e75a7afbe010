"""Numba kernels of tsi-ensemble: arrays in, arrays out. Internal, with no promise of stability."""
