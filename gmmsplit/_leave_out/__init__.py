"""Instruments that leave each row or cluster out of its own first stage, and the sums that tests build from them."""
