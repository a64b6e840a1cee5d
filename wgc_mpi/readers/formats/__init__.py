"""A reader for each format. `known_formats` registers them."""
