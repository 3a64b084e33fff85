"""What the scan itself says about the scanner and the breathing, before any motion is fitted."""
