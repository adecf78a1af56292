"""Compile, check, dry-run and upload pulse sequences for NV spin ensembles."""
