"""From a Dataset of results to tables, plots and files. All of it works on stores larger than memory."""
