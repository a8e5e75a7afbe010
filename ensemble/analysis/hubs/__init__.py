"""Model output for the hubs of the hubverse."""
