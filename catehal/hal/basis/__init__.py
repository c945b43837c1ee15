"""Which basis functions the lasso may use, and fast sums over them."""
