"""Parameters, priors, noise, data and the problem file."""
