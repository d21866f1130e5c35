"""Measurement records: the type, the file readers and the on-disk store."""
