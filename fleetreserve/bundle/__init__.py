"""What `init` writes: the deployment files, the examples, and the package itself as a wheel."""
