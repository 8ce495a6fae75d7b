"""Random models, and checks of all that dsps says about them. See docs/testing.md."""
