"""The machinery that lets a kernel be written for one member and run on several at once."""
