"""Points drawn from sets, and the estimates of size that come with them. No proof rests on the draws."""
