"""The search behind `infer`: find the maximum, choose a window around it, and judge the result."""
