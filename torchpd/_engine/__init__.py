"""The one solver: scaling, the loop, restarts, residuals, certificates and polishing."""
