"""An env as a generative model: state access, simulators and the model check."""
