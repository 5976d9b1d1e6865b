"""The gateway's side: the devices of one site or shard, under a remote controller."""
