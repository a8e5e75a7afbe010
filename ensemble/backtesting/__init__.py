"""Do for each of many past days what a team would have done then: fit, and forecast. See docs/backtests.md."""
