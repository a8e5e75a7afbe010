"""Before the steps: profiles in age, and spectral radii."""
