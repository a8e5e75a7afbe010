"""The sections of a study file, and how they are read."""
