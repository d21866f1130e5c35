"""A twin's device under any pulse, once the pulse of its calibration shots is known."""
