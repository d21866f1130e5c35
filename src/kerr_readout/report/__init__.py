"""Figures, tables, the page and TensorBoard."""
