"""File input and output, with no physics.

paths              path types, safe file names, and the shipped data directories
reading            users' and stored files as text or JSON
toml, toml_repair  TOML in and out, and repairs of TOML as people type it
writing            atomic writes, and protection against overwriting users' files
"""
