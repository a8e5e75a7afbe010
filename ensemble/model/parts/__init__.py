"""The parts of an epidemic, one to a file. Each turns its keys of the study into arrays for a batch."""
