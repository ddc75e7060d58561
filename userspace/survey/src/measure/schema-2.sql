-- From version 1 to version 2. A release may add a migration, and may never edit this.

-- 'published', 'signing', 'revoked' or 'steady'. The not_ta name is for current_key in the first,
-- which is how version 1 made every visit, and for new_key in the others.
ALTER TABLE visits ADD COLUMN phase TEXT NOT NULL DEFAULT 'published';
-- The unrevoked tag of a key that the root had revoked, and what became of its is-ta name.
ALTER TABLE visits ADD COLUMN revoked_key INTEGER;
ALTER TABLE visits ADD COLUMN revoked TEXT;
