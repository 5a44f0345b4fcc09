"""What does not depend on the parameters: instruments, controls and fixed effects."""
