"""One model, solved for many values of its params."""
