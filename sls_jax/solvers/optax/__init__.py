"""Maximise phi by autodiff alone."""
