"""Images: finding, decoding, caching and augmenting them."""
