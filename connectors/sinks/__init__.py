"""Where records go: one module per service. A sink builds the payload and classifies the reply, and no more."""
