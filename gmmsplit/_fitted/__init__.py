"""Reading the IV fits of other packages, none of which is imported."""
