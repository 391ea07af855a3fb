"""Cores, memory, threads, progress and snapshots. Knows no physics."""
