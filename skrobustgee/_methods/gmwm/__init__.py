"""The multinomial logit by the generalized method of weighted moments."""
