"""What a fit does after its search: the slopes at the answer, the last digits and the errors."""
