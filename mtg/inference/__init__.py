"""A stored model: predicting, testing and exporting."""
