"""A controller and its gateways: the messages, the controller's side and the gateway's side."""
