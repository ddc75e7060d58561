-- A database as schema version 1 has it. Every later release must open this.
PRAGMA application_id = 1381191252;
PRAGMA user_version = 1;
CREATE TABLE visits (
    id TEXT PRIMARY KEY, started INTEGER NOT NULL, network TEXT NOT NULL, origin TEXT,
    current_key INTEGER NOT NULL, new_key INTEGER NOT NULL, finished INTEGER,
    control TEXT, bogus TEXT, not_ta TEXT, is_ta TEXT, outcome TEXT
) STRICT, WITHOUT ROWID;
CREATE TABLE resolvers (
    visit TEXT NOT NULL REFERENCES visits, address TEXT NOT NULL, PRIMARY KEY (visit, address)
) STRICT, WITHOUT ROWID;
INSERT INTO visits VALUES
    ('019b76daa800a1a1a1a1a1a1a1a1a1a1', 1767225600, '192.0.2.0/24', 'http://survey', 20326, 38696,
     1767225601, 'loaded', 'failed', 'failed', 'loaded', 'not-impacted'),
    ('019b76daa800b2b2b2b2b2b2b2b2b2b2', 1767225600, '2001:db8::/48', NULL, 20326, 38696,
     1767225602, 'loaded', 'failed', 'failed', 'failed', 'impacted'),
    ('019b76daa800c3c3c3c3c3c3c3c3c3c3', 1767225600, '192.0.2.0/24', NULL, 20326, 38696,
     NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO resolvers VALUES
    ('019b76daa800a1a1a1a1a1a1a1a1a1a1', '198.51.100.7'),
    ('019b76daa800b2b2b2b2b2b2b2b2b2b2', '2001:db8:1::53');
