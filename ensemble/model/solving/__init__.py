"""Run a scheme on an epidemic, and read off its series."""
