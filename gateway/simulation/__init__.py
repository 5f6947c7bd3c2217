"""The real delivery code on a virtual clock: policy tests and replay."""
