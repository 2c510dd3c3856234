"""The allocation of counts to components."""
