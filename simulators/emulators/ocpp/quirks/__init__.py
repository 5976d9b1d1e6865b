"""How emulated stations misbehave: one module for each kind, each with a table by the name of the fault."""
