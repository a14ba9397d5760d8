"""The one optimisation model, and the two stages that use it."""
