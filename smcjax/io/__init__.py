"""Files and the terminal. Nothing here knows how a sampler works."""
