"""The ways to command a lot's cars. The simulator and the gateway both call these."""
