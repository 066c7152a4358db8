"""The methods, and the vector fields that they step with."""
