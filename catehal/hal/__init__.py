"""Layer 3: the Highly Adaptive Lasso and its intervals. It knows nothing of treatments."""
