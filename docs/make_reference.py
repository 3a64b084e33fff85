"""The name under which tests/test_releases.py imports the public interface."""

from docs.public_names import public_members, public_names, signature

__all__ = ["public_members", "public_names", "signature"]
