"""Chunks, devices, processes, compiling and memory. It knows nothing of what is computed."""
