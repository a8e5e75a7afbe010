"""The parts of an epidemic as the schemes see them, one to a file, and what the schemes fill in."""
