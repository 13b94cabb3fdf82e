"""What stands for the state. Each makes a least-squares system of the experiments."""
