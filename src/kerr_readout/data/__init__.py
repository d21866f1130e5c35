"""Shots: their type, the reader of labs' files, and the store of simulated ones."""
