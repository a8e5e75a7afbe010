"""The cohort scheme. docs/method.md derives it, with the same symbols."""
