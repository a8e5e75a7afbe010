"""After the steps: series, metrics and cubes from the cohorts."""
