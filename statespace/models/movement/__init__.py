"""Mark–recapture: diffusion with habitat selection, fitted to capture histories."""
