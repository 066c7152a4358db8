"""What `fit` needs to know of each kind of model."""
