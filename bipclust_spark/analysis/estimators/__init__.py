"""The estimators of an effect, a file each, behind the protocol in `base`."""
