"""Parameters, priors, noise and readings, and the forward model on a chosen mesh."""
