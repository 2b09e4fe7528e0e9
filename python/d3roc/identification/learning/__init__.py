"""`identify(learn=True)`: terms for what the model's form leaves out."""
