"""Config files: their schema, and the objects they describe."""
