"""The tick: what each lot is to draw, the limits that bring it about, and the fail-safe."""
