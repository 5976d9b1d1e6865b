"""One module per command, each with a `register(app)`.

A module imports only typer and the standard library at its top, so that `--help` stays quick.
"""
