"""What a model is compiled to: tapes and kernels, enclosures, affine systems, SOS programs and text."""
