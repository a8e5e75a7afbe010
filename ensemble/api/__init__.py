"""The public functions that solve a study, in memory or into a store."""
