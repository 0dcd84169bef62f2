"""What runs the iterations. `selection` is the one place that picks a backend."""
