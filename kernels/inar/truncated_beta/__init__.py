"""Beta draws below a bound."""
