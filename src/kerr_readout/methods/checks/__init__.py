"""What keeps bad shots out of a fit, and tells whether new shots fit a model."""
