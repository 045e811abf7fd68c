"""Soundings in, a model of the array out. Every function here is pure."""
