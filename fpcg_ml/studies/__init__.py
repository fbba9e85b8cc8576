"""Experiments that are more than a list of methods on one data set."""
