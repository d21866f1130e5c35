"""Tuning by gradient what a fit leaves alone: the network, and the readout pulse."""
