"""Identities: the certificate authorities, and the tokens by which an AP gets its certificate."""
