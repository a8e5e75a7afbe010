"""One reader under every data file that a study can name: bytes -> cells -> table -> the shape that is wanted."""
