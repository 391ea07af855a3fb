"""Storage, exports, tables, plots and reports."""
