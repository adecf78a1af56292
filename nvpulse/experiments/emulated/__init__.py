"""A bench with emulators in place of its instruments."""
