"""The named forms of the spin-spin coupling, which the rules and the simulation share."""

INTERACTIONS = {"nv": (1, 1, -1), "dipolar": (1, 1, -2)}
"""(gx, gy, gz) in J·(gx SxSx + gy SySy + gz SzSz)."""
