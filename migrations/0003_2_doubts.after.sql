-- Format 3: each attachment gets the trigger that watches for later ones, and seals on its triggers.
SELECT cdr._watch_attachments();
