
-- pg_dump skips an extension's tables unless told that their rows belong to the user.
SELECT pg_catalog.pg_extension_config_dump('cdr._matrices', '');
