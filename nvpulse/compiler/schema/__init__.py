"""The tables of a bench file's `setup` entry, one module for each subject."""
