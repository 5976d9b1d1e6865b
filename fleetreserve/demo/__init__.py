"""The demo: the real service against emulated devices on loopback sockets."""
