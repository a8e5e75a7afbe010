"""Answers from a backtest: its scores, and its forecasts as tables and as a hub's files."""
