"""Experimental design: what a planned experiment is expected to teach."""
