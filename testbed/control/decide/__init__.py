"""A model and the user's limits in, a verdict and findings out. Every function here is pure.

Something is a fault only if it exceeds both its uncertainty and the limit.
"""
