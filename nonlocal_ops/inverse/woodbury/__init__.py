"""The Woodbury correction, which turns a solve in a basis of modes into a nonlocal solve."""
