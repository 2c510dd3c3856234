"""The sweep of an INAR with negative binomial innovations."""
