"""Six published schemes, for comparison."""
