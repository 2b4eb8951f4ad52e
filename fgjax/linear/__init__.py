"""The linear algebra that Newton steps, pivoting and derivatives share."""
