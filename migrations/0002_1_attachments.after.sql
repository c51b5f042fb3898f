-- Format 2: each attached table gets triggers that are written for it, and that fire always.
SELECT cdr._mend_attachments();
