"""Chunks, devices, processes, compiling and memory. It knows nothing of insurance."""
