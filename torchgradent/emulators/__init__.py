"""A fitted model, factorised: values, gradients and joint draws. The one prediction path."""
