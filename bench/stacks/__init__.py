"""The time, the use of the device and the calibration of stacks of models."""
