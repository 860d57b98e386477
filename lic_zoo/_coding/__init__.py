"""From symbols to bytes: tables, range coder, drift guard and container."""
