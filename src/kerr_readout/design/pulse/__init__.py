"""Designing the readout pulse on a twin. Pulses have one height for each sample of the record."""
