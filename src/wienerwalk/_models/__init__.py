"""Models: how Brownian motion becomes the value of an asset."""
