"""Checks of convex sets that are known by their support: minimal sets and ellipsoids."""
