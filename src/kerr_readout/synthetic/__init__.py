"""Synthetic lab devices, to measure the methods on."""
