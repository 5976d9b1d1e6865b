"""What the process needs of its machine: logs, signals, systemd and worker processes."""
