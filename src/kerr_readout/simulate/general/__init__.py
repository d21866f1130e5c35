"""Any open system: reading its operators, and its trajectories."""
