"""How each part of an epidemic is laid out for its namesake in kernels/parts."""
