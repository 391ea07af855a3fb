"""Text, tables and TOML from files and URLs, as people save them. Knows no astronomy."""
