"""Classification, tomography, parity monitoring and reservoir design."""
