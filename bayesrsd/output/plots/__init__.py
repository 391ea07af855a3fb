"""Plots. Each draws on the axes or figure it is given, and changes no Matplotlib setting."""
