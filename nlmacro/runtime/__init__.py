"""Chains, threads and devices, memory, compilation, checkpoints and safe writes. No statistics."""
