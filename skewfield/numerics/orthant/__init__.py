"""The probability that a normal vector is positive, its gradients, and draws given that it is."""
