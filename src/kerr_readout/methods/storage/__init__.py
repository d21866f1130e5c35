"""Fitted methods as safetensors files. Nothing in a file is executed or imported."""
