"""Patch geometry, meshes and solutions of the diffusion equation."""
