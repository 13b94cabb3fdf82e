"""Other codes on the same problem. They are installed apart from the package."""
