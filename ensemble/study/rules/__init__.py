"""The rules that tie a study's sections together. Start at model.py."""
