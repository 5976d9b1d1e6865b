"""From a TCP connection to OCPP-J calls: login, WebSocket framing and RPC."""
