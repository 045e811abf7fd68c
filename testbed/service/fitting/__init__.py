"""What `testbed fit` does: from users' files to a model, a predistorter and their figures."""
