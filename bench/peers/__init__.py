"""Adapters for other people's code: plain scripts, each run by an interpreter that has its peer.

They import neither gputensor nor bench. Each is named after the model that it stands beside: a
script's folder comes first on `sys.path`, so a file with the peer's name would hide the peer.
"""
