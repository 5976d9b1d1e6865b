"""`fleetreserve gateway`: the service for the devices of one site or shard, under a remote controller."""
