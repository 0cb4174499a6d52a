"""The Laplace objective: its modes, gradient and Hessian, and what they give."""
