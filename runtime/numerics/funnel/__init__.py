"""Follows a reachable tube: an outward-rounded enclosure of all the trajectories from a box, until it lies in a core.

A core, or terminal set, is safe forever. So is a state whose trajectories all stay safe until they enter one.

numba compiles the decorated functions here and in `affine`, and `results.c_source` translates the same ones for an
exported filter. So they keep to the subset of Python that it describes.
"""
