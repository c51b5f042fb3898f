"""The async client. It drives the same readers as the sync one."""
