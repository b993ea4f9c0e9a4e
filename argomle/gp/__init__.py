"""Gaussian-process likelihoods, fits and predictions: arrays in, arrays out."""
