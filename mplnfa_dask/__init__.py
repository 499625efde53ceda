"""Cluster count matrices with mixtures of Poisson-log normal factor analyzers."""
