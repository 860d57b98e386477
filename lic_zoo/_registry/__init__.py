"""The registry, which finds built-in and plugin components by kind and name."""
