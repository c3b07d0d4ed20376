"""Back-calculation (Brookmeyer and Gail, 1988): past infections from the cases that they became."""
