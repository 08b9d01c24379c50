"""The ways in which a group of policies is fed to the engine, and the choice among them."""
