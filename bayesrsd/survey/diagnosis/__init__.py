"""Mistakes in a survey's inputs, sought before anything is built on them."""
