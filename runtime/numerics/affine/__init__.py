"""Affine arithmetic (Comba and Stolfi, 1993): a model as straight-line code, and its interpreter on affine forms."""
