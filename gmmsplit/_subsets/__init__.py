"""Rules that decide a null hypothesis, with or without nuisance parameters."""
