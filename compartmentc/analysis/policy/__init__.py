"""Policy questions: options side by side, what their effects cost, and the best of them."""
