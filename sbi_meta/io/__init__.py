"""Reading and writing simulations."""
