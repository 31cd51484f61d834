"""What the data determine, and whether to believe the fit."""
