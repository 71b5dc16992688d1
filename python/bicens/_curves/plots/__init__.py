"""These modules draw the pictures of model-free fits."""
