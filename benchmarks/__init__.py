"""Measurements behind the manual's tables. They run from a checkout, and are not in the wheel."""
