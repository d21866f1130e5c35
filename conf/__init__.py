"""Hydra configs, installed as kerr_readout.conf."""
