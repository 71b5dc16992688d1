"""Pictures of model-free curves."""
