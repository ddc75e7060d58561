-- Version 1. A release may add a migration, and may never edit this.
CREATE TABLE visits (
    id          TEXT PRIMARY KEY,  -- the label in the visit's names
    started     INTEGER NOT NULL,  -- seconds since 1970
    network     TEXT NOT NULL,     -- the visitor's /24 or /48
    origin      TEXT,              -- the Origin header of the page that ran the test
    current_key INTEGER NOT NULL,
    new_key     INTEGER NOT NULL,
    finished    INTEGER,           -- null until the result comes
    control     TEXT,              -- each 'loaded', 'failed' or 'timeout'
    bogus       TEXT,
    not_ta      TEXT,
    is_ta       TEXT,
    outcome     TEXT               -- 'not-impacted', 'impacted', 'indeterminate'; null if incomplete
) STRICT, WITHOUT ROWID;

-- The addresses that asked the authority for a visit's names.
CREATE TABLE resolvers (
    visit   TEXT NOT NULL REFERENCES visits,
    address TEXT NOT NULL,
    PRIMARY KEY (visit, address)
) STRICT, WITHOUT ROWID;
